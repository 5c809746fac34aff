"""Behavioural epidemic models in JAX. Importing the package turns on float64."""

import gc

import lazy_loader

# Importing JAX makes many objects and no garbage. Searching them takes a sixth of its time.
_collecting = gc.isenabled()
gc.disable()
try:
    import jax

    from jaxepi.support import trace_settings  # noqa: F401
finally:
    # This makes them old, or the next collection would search them. Python itself freezes a few
    # hundred objects; more are the program's, and must stay frozen.
    if gc.get_freeze_count() < 1000:
        gc.freeze()
        gc.unfreeze()
    if _collecting:
        gc.enable()

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
