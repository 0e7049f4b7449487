"""Where this thread's work goes, which `jax.default_device` may have changed."""

from typing import Any

import jax


def default_devices() -> list[Any]:
    """The one device that is named, or else all the local ones of the platform."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    chosen = jax.config.values["jax_default_device"]
    return (jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)) == "cpu"
