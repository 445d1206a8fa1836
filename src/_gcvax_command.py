"""Starts the `gcvax` command. It stands outside the package, so as to run before the import of JAX."""

import gc
import signal


def main() -> None:
    # The imports take a second or two, and Ctrl-C among them would print a traceback. There is nothing to tidy yet.
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.disable()  # imports make no garbage worth looking for. The command turns it on again
    from gcvax.cli import main as command

    signal.signal(signal.SIGINT, handler)
    command.main()
