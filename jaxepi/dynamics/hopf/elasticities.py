"""By what per cent a Hopf point moves when each other parameter grows by one per cent."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.system import System, structure
from jaxepi.dynamics.hopf.gradients import SPLITS, differentiable, unknowns
from jaxepi.dynamics.hopf.points import HopfPoints
from jaxepi.errors import InputError, Notice
from jaxepi.models.arrays import by_element
from jaxepi.support.program import TieredProgram
from jaxepi.support.tables import Listing


class Elasticity(NamedTuple):
    """Of the `critical` value of a Hopf point, and of its period, to one `parameter`."""

    critical: float
    parameter: str
    value: float
    elasticity: float
    period_elasticity: float

    def _row(self) -> dict[str, object]:
        return self._asdict()


class Elasticities(Listing[Elasticity]):
    """For each Hopf point `along` a parameter in turn, the largest first."""

    def __init__(self, items: list[Elasticity], along: str, warnings: Sequence[Notice]) -> None:
        self.along = along
        super().__init__(items, f"Elasticities of the critical {along}", warnings)


@TieredProgram
def _slopes(
    system: System, along: str, pivot: int, w: Numbers, c: Numbers, held: Params, free: Params
) -> dict[str, Array]:
    """Of the logs of the critical value and the period, by each of the `free` parameters."""

    def logs(free: Params) -> Array:
        found = differentiable(system, along, pivot, w, True, c, {**held, **free})
        return jnp.log(jnp.abs(jnp.stack([found.value, found.period])))

    return jax.jacrev(logs)(free)


def _balancing(box: Box, names: list[str]) -> list[str]:
    """Those whose present values keep a total constant, as equal birth and death rates do."""

    def keeps(varying: list[str]) -> bool:
        other = structure(box.system.model, box.fixed, [*box.names, *varying])
        return other.autonomous and other.kept == box.system.kept

    return [] if keeps(names) else [name for name in names if not keeps([name])]


def hopf_elasticities(points: HopfPoints) -> Elasticities:
    """Each other parameter's d log(critical value) / d log(parameter), and that of the period.

    `points` come from `hopf_points`. The rows of each are ranked, the largest in size first. An
    array has a row for each element, and a parameter that is 0 has the elasticity 0.
    """
    if not isinstance(points, HopfPoints):
        raise InputError("hopf_elasticities needs the result of hopf_points. Pass it whole.")
    (along,), rows, notices = points.ranges, [], []
    for point in points:
        if point.multiplicity > 1:
            message = f"There is none at {along} = {point.parameters[along]:.6g}: {SPLITS}"
            notices.append(Notice("no-elasticity", message))
            continue
        box, u, _, pivot = point._solution
        params, model = box.params(u), box.system.model
        # A seed that was not given is filled in as 0.
        given = {
            k: v for k, v in params.items() if k != along and (v.any() or k not in model.seeds)
        }
        moving = [name for name, value in given.items() if value.any()]
        balancing = _balancing(box, moving)
        free = {name: given[name] for name in moving if name not in balancing}
        w, c = unknowns(point, along)
        found = _slopes(box.system, along, pivot, w, np.asarray(c), params, free)
        slopes = {
            k: np.full((2, *v.shape), np.nan if k in balancing else 0.0) for k, v in given.items()
        }
        slopes |= {k: np.where(v == 0, 0.0, np.asarray(found[k]) * v) for k, v in free.items()}
        values, critical = by_element(model.axes, given), point.parameters[along]
        own = [
            Elasticity(critical, name, float(values[name]), *(pair + 0.0).tolist())
            for name, pair in by_element(model.axes, slopes, 1).items()
        ]
        rows += sorted(own, key=lambda row: -round(abs(np.nan_to_num(row.elasticity)), 9))
        if lost := [row.parameter for row in own if not np.isfinite(row.elasticity)]:
            why = "Any change would unbalance a total that is now constant."
            why = why if balancing else "The point is degenerate, or the model is not smooth there."
            notices.append(Notice("no-elasticity", f"There is none for {', '.join(lost)}. {why}"))
    return Elasticities(rows, along, notices)
