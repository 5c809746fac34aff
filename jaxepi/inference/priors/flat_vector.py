"""The way between one flat unconstrained vector and named parameters, as users take it."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxepi.custom_types import Numbers
from jaxepi.errors import InputError, suggest
from jaxepi.inference.priors.space import Space


class FlatVector:
    if TYPE_CHECKING:

        @cached_property
        def space(self) -> Space: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(block.name for block in self.space.blocks)})"

    def _vector(self, x: ArrayLike, batched: bool = False) -> Array:
        z = jnp.asarray(x, float)
        if z.shape[-1:] != (len(self.names),) or (z.ndim > 1 and not batched):
            raise InputError(
                f"This density takes a vector of {len(self.names)} numbers, not the shape "
                f"{z.shape}. For many at once, use jax.vmap."
            )
        return z

    @property
    def names(self) -> tuple[str, ...]:
        """What each entry of the vector is."""
        return self.space.names

    def constrain(self, x: ArrayLike) -> dict[str, Numbers]:
        """The free parameters by name. Any leading axes of `x` come first in each."""
        named = self.space.params(self._vector(x, batched=True))
        return {block.name: named[block.name] for block in self.space.blocks}

    def unconstrain(self, params: Mapping[str, ArrayLike]) -> Array:
        """The inverse of `constrain`; NaN outside a parameter's range. Other names are ignored."""
        if not hasattr(params, "keys"):
            raise InputError(
                "Give the parameters by name. For unconstrained vectors x, pass constrain(x)."
            )
        columns = []
        for block in self.space.blocks:
            if block.name not in params:
                raise InputError(f"{block.name} has no value. {suggest(block.name, params)}")
            values = jnp.asarray(params[block.name], float)
            if values.shape[max(values.ndim - len(block.shape), 0) :] != block.shape:
                raise InputError(
                    f"{block.name} must end in the shape {block.shape}, not {values.shape}."
                )
            columns.append(block.free(values))
        if len({each.shape[:-1] for each in columns}) > 1:
            raise InputError("The parameters have different numbers of draws. Give each as many.")
        return self.space.coordinates(jnp.concatenate(columns, axis=-1), slice(None), jnp)

    def _chains(self, draws: Mapping[str, ArrayLike]) -> np.ndarray:
        z = np.asarray(self.unconstrain(draws))
        if z.ndim != 3 or z.shape[1] < 20:
            raise InputError(
                "Draws must be by chain and then by draw, with at least 20 in each chain. In "
                "numpyro, use get_samples(group_by_chain=True); for one chain, add an axis."
            )
        if not (usable := np.isfinite(z).all(axis=(0, 1))).all():
            raise InputError(
                f"Some draws of {self.names[usable.argmin()]} are outside its range. Give the "
                "parameters' own values, as from constrain."
            )
        return z
