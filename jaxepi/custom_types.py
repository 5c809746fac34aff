"""The names of the types that recur, so that a signature says what it takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

# One number, or under jit, vmap or grad the array that stands for it.
type Scalar = float | Array | np.ndarray
# Numbers in NumPy or in JAX: compiled code is given the one, and sees the other.
type Numbers = Array | np.ndarray
# Days since time 0.
type Time = Scalar
type Times = Sequence[float] | Numbers
# A value for each of a model's states, in their order.
type State = Array
# A state, or its rates of change, as a user may write it.
type StateLike = Sequence[Scalar] | Mapping[str, Scalar] | Numbers
# Parameters by name. Each is a number or an array, but which is known only to its model.
type Params = Mapping[str, Any]
# `f(t, y, params)`: the rates of change of the state. t is a `Time`, however a user annotates it.
type Field = Callable[[Any, State, Params], StateLike]
# `g(t, y, params)`: anything else that is read off the state.
type Readout[T] = Callable[[Any, State, Params], T]
# A fixed number, or the name of a parameter, which can then be estimated.
type NumberOrName = float | str
# Nested tuples, lists and dicts of arrays, as JAX's transformations take them.
type PyTree = Any
