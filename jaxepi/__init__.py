"""Behavioural epidemic models in JAX. Importing the package turns on float64."""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
