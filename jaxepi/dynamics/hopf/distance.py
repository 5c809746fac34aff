"""How far a change of several parameters goes."""

from collections.abc import Mapping

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.errors import InputError, suggest
from jaxepi.models.parameters import Parameter, as_float

_COST = Parameter(0.0, meaning="a cost multiplies a move", excludes_low=True)


def one_number(name: str, value: object, kind: Parameter) -> float:
    if (number := as_float(name, value)).ndim:
        raise InputError(f"{name} has many values. Give one number.")
    kind.check(name, number)
    return float(number)


class Distance:
    """Euclidean in each parameter's move: in logs, or in shares of a range that is not positive.

    A `change` is the move times the cost, relative to the cheapest, so that tolerances hold
    whatever the unit of cost.
    """

    def __init__(self, box: Box, params: Params, costs: Mapping[str, float]) -> None:
        for name, low, high in zip(box.names, box.low, box.high, strict=True):
            if name not in params or not low <= as_float(name, params[name]) <= high:
                raise InputError(
                    f"The parameters must hold a present value of {name}, inside its range."
                )
        if not isinstance(costs, Mapping):
            raise InputError(f'costs must map names to numbers, as in {{"{box.names[0]}": 4}}.')
        for name in (name for name in costs if name not in box.names):
            raise InputError(
                f"'{name}' has a cost but no range, so it cannot change. "
                f"{suggest(str(name), box.names)}"
            )
        self.box, self.start = box, np.array([float(params[name]) for name in box.names])
        self.costs = {x: one_number(f"The cost of {x}", costs.get(x, 1), _COST) for x in box.names}
        self.unit = min(self.costs.values())
        self.weights = np.array(list(self.costs.values())) / self.unit
        self._relative, self._width = box.low > 0, box.high - box.low

    def change(self, values: np.ndarray) -> np.ndarray:
        plain = (values - self.start) / self._width
        return self.weights * np.where(self._relative, np.log(values / self.start), plain)

    def values(self, change: np.ndarray) -> np.ndarray:
        move = change / self.weights
        return np.where(self._relative, self.start * np.exp(move), self.start + move * self._width)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of each change by its parameter."""
        return self.weights / np.where(self._relative, values, self._width)

    def formula(self) -> str:
        def term(name: str, start: float, relative: bool, width: float) -> str:
            difference = f"{name} {'+' if start < 0 else '-'} {abs(start):.6g}"
            move = f"log({name} / {start:.6g})" if relative else f"({difference}) / {width:.6g}"
            return f"({move})^2" if self.costs[name] == 1 else f"({self.costs[name]:g} * {move})^2"

        terms = map(term, self.box.names, self.start, self._relative, self._width)
        return f"sqrt({' + '.join(terms)})"
