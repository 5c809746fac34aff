"""The likelihood as a plain function, for users' own code."""

from jaxepi.inference.likelihood.trajectory import log_likelihood

__all__ = ["log_likelihood"]
