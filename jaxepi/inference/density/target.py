"""The log density as compiled code sees it: a likelihood, and the coordinates of a prior."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params

# A JAX array inside compiled code, and a NumPy array once that has returned it.
type Portable = Any
# From unconstrained coordinates to named parameters.
type Constrain = Callable[[Array], Params]


class Point(NamedTuple):
    """Minus the log density at z, with its gradient and the data's Fisher information."""

    z: Portable
    value: Portable
    gradient: Portable
    information: Portable
    log_likelihood: Portable
    aux: Portable  # A number that comes with the likelihood, and that estimators only pass on.


class Coordinates(Protocol):
    """The free parameters as a flat unconstrained vector z, with their prior."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def fixed(self) -> dict[str, np.ndarray]: ...
    def params(self, z: Array) -> dict[str, Numbers]: ...
    def named(self, z: np.ndarray) -> dict[str, np.ndarray]: ...
    def log_priors(self, z: Array) -> Array: ...


class Likelihood(eqx.Module):
    """The density of the data given the parameters, with any innovations integrated out."""

    tolerance: Numbers  # Of its solver.
    # Whether it is a filter's approximation, whose own error is more than its solver's.
    approximate: ClassVar[bool] = False
    # Whether a gradient costs a value for each parameter.
    costly: ClassVar[bool] = False

    @abc.abstractmethod
    def total(self, params: Params) -> Array:
        """The log-likelihood; NaN where the solve fails."""

    @abc.abstractmethod
    def until(self, day: float, reach: float | None = None) -> Self:
        """The likelihood of what was known by `day`. The model is followed as far as `reach`."""

    def point(self, constrain: Constrain, z: Array) -> Point:
        """With no prior. Its information may have to wait for `information`."""
        raise NotImplementedError

    def informs(self, size: int) -> bool:
        """Whether the Fisher information comes with every `point` of so many coordinates."""
        return True

    def information(self, constrain: Constrain, z: Array) -> Array:
        """The Fisher information at z, unless the likelihood `informs`."""
        raise NotImplementedError

    def windows(self) -> list[float]:
        """The ends of ever longer stretches, if a search should take the data in by degrees."""
        return []

    def with_key(self, key: Array) -> Self:
        """With other random numbers, if it draws any."""
        return self

    def at_tolerance(self, tolerance: float) -> Self:
        return dataclasses.replace(self, tolerance=np.asarray(tolerance))


class Target(eqx.Module):
    """`prior_weight` is 1 for the posterior and 0 for the likelihood."""

    likelihood: Likelihood
    space: Coordinates
    prior_weight: Numbers

    def log_prior(self, z: Array) -> Array:
        return self.space.log_priors(z).sum() * self.prior_weight

    def potential(self, z: Array) -> Array:
        """Minus the log density; NaN, with a NaN gradient, where the solve fails."""
        return -(self.likelihood.total(self.space.params(z)) + self.log_prior(z))

    def with_key(self, key: Array) -> Self:
        return dataclasses.replace(self, likelihood=self.likelihood.with_key(key))

    def point(self, z: Array) -> Point:
        return self.with_prior(self.likelihood.point(self.space.params, z))

    def with_prior(self, point: Point) -> Point:
        """From that of the likelihood. Its value is infinite if the model fails there."""
        log_prior, slope = jax.value_and_grad(self.log_prior)(point.z)
        point = point._replace(value=point.value - log_prior, gradient=point.gradient - slope)
        finite = jnp.stack([jnp.isfinite(part).all() for part in point[1:4]]).all()
        return point._replace(value=jnp.where(finite, point.value, jnp.inf))

    def informed(self, point: Point, wanted: Numbers) -> Point:
        if self.likelihood.informs(len(point.z)):
            return point

        def work_out() -> Array:
            return self.likelihood.information(self.space.params, jnp.asarray(point.z))

        found = lax.cond(wanted & jnp.isfinite(point.value), work_out, lambda: point.information)
        # A neighbour that fails leaves the point itself as good as it was.
        return point._replace(information=jnp.nan_to_num(found, posinf=0.0, neginf=0.0))


class Cavity(Target):
    """A block of a hierarchy, for which a normal density stands for all the others.

    A coordinate also keeps its own prior where `own` is 1.
    """

    own: Numbers
    mean: Numbers
    precision: Numbers

    def log_prior(self, z: Array) -> Array:
        pull = (z - self.mean) @ self.precision @ (z - self.mean) / 2
        return ((self.space.log_priors(z) * self.own).sum() - pull) * self.prior_weight


def form(tree: Any, shapes: bool = True) -> tuple:
    """Equal for pytrees that one program serves; or would serve, but for their `shapes`."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [
        (x.shape if shapes else x.ndim, x.dtype) if eqx.is_array(x) else x for x in leaves
    ]
