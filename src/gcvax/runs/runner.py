"""Read a config, run its experiment, and write down what was run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from gcvax.runs.configs import changed, parsed, points_of, read, with_settings
from gcvax.runs.experiment import traceback_of
from gcvax.runs.record import CONFIG, Record, are_alike
from gcvax.runs.run import Run
from gcvax.runs.sweep import Sweep

Say = Callable[[str], None]


def run_config(
    path: Path, output: Path | None = None, changes: Sequence[str] = (), *, overwrite: bool = False, say: Say = print
) -> Path:
    """Returns the folder of the results. `changes` are of the form KEY=VALUE, and `say` is told of the progress."""
    values, sweep = with_settings(read(path), dict(map(parsed, changes)))
    runs = [Run.of(changed(values, point), path.parent) for point in points_of(sweep)]  # all are checked first
    name = runs[0].experiment.file.stem if path.name == CONFIG else path.stem
    record = Record(output or Path("results", name))
    with _alone_in(record.folder):
        if sweep:
            _run_sweep(Sweep(runs, list(sweep), record, afresh=overwrite), record, overwrite, say)
        else:
            _run_once(runs[0], record, overwrite)
    return record.folder


def _run_once(run: Run, record: Record, overwrite: bool) -> None:
    """What is there stays until the new results are."""
    config, environment = run.config_in(record.folder), run.environment()
    if not are_alike(record.read()[0], config) and record.is_done and not overwrite:
        raise _refusal(record)
    try:
        results = run.results()
    except Exception as error:
        raise ValueError(f"The experiment failed.\n{traceback_of(error)}") from None
    for point in record.points():
        point.remove()
    record.write(config, environment, results.files, results.summary)


def _run_sweep(sweep: Sweep, record: Record, overwrite: bool, say: Say) -> None:
    holds_one_run = "sweep" not in record.read()[0] and record.is_done
    if (sweep.strangers or holds_one_run) and not overwrite:
        raise _refusal(record)
    if failed := sweep.complete(say):
        raise ValueError(
            f"{len(failed)} of the points failed, the first at {failed[0]}. The results of the others are in "
            f"{record.folder}, and the same command tries only these again."
        )


def _refusal(record: Record) -> ValueError:
    return ValueError(f"{record.folder} holds the results of other settings. Give another --output, or --overwrite.")


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise ValueError(f"Another run is writing to {folder}. Wait for it, or give another --output.") from None
    with held:
        yield
