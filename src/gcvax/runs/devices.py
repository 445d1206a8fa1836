"""Choosing a device. It needs nothing but JAX."""

from contextlib import AbstractContextManager, nullcontext

import jax


def device_named(name: str) -> jax.Device:
    try:
        device = jax.devices(name)[0]
    except RuntimeError:
        raise ValueError(f"device: JAX finds no {name}. Install JAX for it, or use cpu.") from None
    if device.platform not in ("cpu", jax.default_backend()):
        raise ValueError(f"device: {name} is not JAX's default. Put it first in JAX_PLATFORMS.")
    return device


def working_on(device: jax.Device) -> AbstractContextManager:
    """An accelerator is JAX's default already. Naming it would draw the estimators there too, where they are slower."""
    return jax.default_device(device) if device.platform == "cpu" else nullcontext()
