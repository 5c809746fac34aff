"""Where compiled code runs: this machine's cores, or its accelerators."""

import jax

from jaxepi.errors import InputError, suggest

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")


def select_devices(name: str | None = None) -> list[jax.Device]:
    """Every device of a kind ("cpu", "gpu"), or one of them ("gpu:1"). None gives JAX's default."""
    if name is None:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    platform, colon, number = str(name).strip().lower().partition(":")
    if platform not in _PLATFORMS:
        raise InputError(f"Unknown device '{name}'. {suggest(platform, _PLATFORMS)}")
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {platform} device on this machine. Use the device 'cpu', or, for an "
            "NVIDIA GPU, install the extra with: pip install 'jaxepi[cuda]'"
        ) from None
    if not colon:
        return devices
    if not number.isdecimal() or int(number) >= len(devices):
        raise InputError(
            f"There is no device '{name}'. Give '{platform}', or add a number from 0 to "
            f"{len(devices) - 1}."
        )
    return [devices[int(number)]]


def select_device(name: str | None = None) -> jax.Device:
    """The first device that `name` stands for, to pass to `jax.default_device`."""
    return select_devices(name)[0]
