"""The bifurcation diagram in two parameters, as a user gets it."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.custom_types import Params
from jaxepi.dynamics.cycles.equations import require_few_states
from jaxepi.dynamics.cycles.orbits import check_longest
from jaxepi.dynamics.cycles.search import searched
from jaxepi.dynamics.diagram.lines import Attractor
from jaxepi.dynamics.diagram.plane import SEARCHED, Plane
from jaxepi.dynamics.diagram.regions import Raster, pixel, shares, values_at
from jaxepi.dynamics.equilibria.search_ranges import Box, Span, require_count
from jaxepi.dynamics.hopf.curves import CURVE_NAMES, Curve
from jaxepi.dynamics.hopf.points import Bifurcation
from jaxepi.errors import InputError, Notice
from jaxepi.models.model import Model
from jaxepi.models.parameters import as_float
from jaxepi.solve.arithmetic.thresholds import UNSEEN, threshold_notices
from jaxepi.support.tables import DataFrame, Tabular, apart_from, format_table


def require_drawn(names: Collection[str], draws: Mapping[str, ArrayLike], fixed: Params) -> None:
    if not hasattr(draws, "keys") or not any(np.ndim(draws.get(name, 0)) for name in names):
        raise InputError(
            f"The draws vary neither {' nor '.join(names)}. Give a mapping from names to values, "
            "as fit.draws() is, or draw the diagram over parameters that were fitted."
        )
    if missing := [name for name in names if name not in {*draws, *fixed}]:
        raise InputError(f"The draws have no {missing[0]}. Give it one value among the parameters.")


@dataclass(frozen=True)
class Region:
    """A part of the box between curves, which covers the `share` of it as it is drawn.

    `attractors` are those at the inner point `parameters`, and `label` puts them in words. Runs
    from there ended on those `simulated`. Unless the two `agree`, a curve is missing.
    """

    label: str
    attractors: tuple[Attractor, ...]
    parameters: dict[str, float]
    share: float
    simulated: tuple[Attractor, ...]
    agrees: bool


@dataclass(frozen=True, repr=False, eq=False)
class BifurcationDiagram(Tabular):
    """The `curves` inside the `ranges`, their `special` points, and the `regions` between them.

    With a season, `searched` says which cycles were sought.
    """

    model: Model
    ranges: dict[str, tuple[float, float]]
    curves: tuple[Curve, ...]
    special: tuple[Bifurcation, ...]
    regions: tuple[Region, ...]
    searched: str | None
    warnings: tuple[Notice, ...]
    _raster: Raster
    _fixed: Params

    def _places(self, draws: Mapping[str, ArrayLike]) -> list[np.ndarray]:
        """The two parameters of each draw. One that the draws lack has the value first given."""
        require_drawn(self.ranges, draws, self._fixed)
        values = [np.ravel(as_float(x, {**self._fixed, **draws}[x])) for x in self.ranges]
        if len({len(each) for each in values} - {1}) > 1:
            raise InputError("Give both parameters as many draws.")
        return list(np.broadcast_arrays(*values))

    @np.errstate(all="ignore")
    def region_of(self, draws: Mapping[str, ArrayLike]) -> np.ndarray:
        """The index in `regions` of each of the `draws`, or −1 outside the box or in a sliver.

        It is exact to a 600th of each axis, and the other parameters are the diagram's.
        """
        place = shares(self.ranges, self._places(draws))
        inside = (abs(place - 0.5) <= 0.5).all(axis=1)
        return np.where(inside, self._raster.filled()[*pixel(np.nan_to_num(place)).T], -1)

    def to_pandas(self) -> DataFrame:
        """A row for each point of each curve."""
        table = super().to_pandas()
        return table if len(table) else table.reindex(columns=["curve", "kind", *self.ranges])

    def _rows(self) -> list[dict[str, object]]:
        columns = ("period", "changes_stability", "criticality", "multiplicity")
        return [
            {"curve": number, "kind": curve.kind}
            | apart_from(("curve", "kind", *columns), point.parameters)
            | {name: getattr(point, name) for name in columns[: 3 + (point.multiplicity > 1)]}
            for number, curve in enumerate(self.curves)
            for point in curve.points()
        ]

    def describe(self) -> str:
        lines = [f"Bifurcations in {' and '.join(self.ranges)}:{'' if self.curves else ' none.'}"]
        for curve in self.curves:
            spans = (f"{k} {v.min():.6g} to {v.max():.6g}" for k, v in curve.parameters.items())
            named = curve.turns and (self.searched or curve.turns > 1) and curve.kind != "threshold"
            name = CURVE_NAMES[curve.kind] + f" of period {curve.turns}" * bool(named)
            lines.append(f"  a {'closed ' * curve.closed}{name}, {', '.join(spans)}")
        points = [{"kind": p.kind} | apart_from(["kind"], p.parameters) for p in self.special]
        fixed = ("region", "attracts", "checked")
        regions = [
            {"region": number, "attracts": each.label}
            | {k: f"{v:.4g}" for k, v in apart_from(fixed, each.parameters).items()}
            | {
                "checked": "agrees"
                if each.agrees
                else "a curve is missing"
                if each.simulated
                else "no"
            }
            for number, each in enumerate(self.regions, 1)
        ]
        return "\n".join(
            filter(None, [*lines, format_table(points), format_table(regions), self.searched])
        )


def _label(attractors: list[Attractor], seasonal: bool) -> str:
    if len(faces := sorted({each.infected for each in attractors})) > 1:
        parts = ([each for each in attractors if each.infected == face] for face in faces)
        return " + ".join(_label(part, seasonal) for part in parts)
    counts = Counter(each.kind for each in attractors)
    turns = [each.turns for each in attractors if each.kind == "cycle"]
    cycles = f"period{'s' * (len(turns) > 1)} {', '.join(map(str, turns))}"
    if not seasonal and set(turns) == {1}:
        cycles = "cycle" if len(turns) == 1 else f"{len(turns)} cycles"
    states = counts["equilibrium"]
    words = {
        "disease-free": "disease-free",
        "equilibrium": "endemic" if states == 1 else f"{states} endemic states",
        "cycle": cycles,
        "other": "longer or irregular",
    }
    label = " + ".join(word for kind, word in words.items() if counts[kind]) or "unknown"
    return f"{label} ({', '.join(faces[0])})" if any(faces) else label


@np.errstate(all="ignore")
def bifurcation_diagram(
    model: Model, params: Params, *, longest: int = 4, **ranges: Span
) -> BifurcationDiagram:
    """Every curve in a box of two parameters: `bifurcation_diagram(m, p, a=(0, 9), c=(0, 9))`.

    The kinds are "threshold", "fold", "hopf", "fold-of-cycles", "period-doubling", "torus" and
    "homoclinic". Each region between them is labelled by what attracts there, and checked by
    simulation. Cycles are followed up to `longest` seasons, or so many times their first period.

    `ranges` are the two keywords, each a parameter's (low, high).
    """
    require_count(ranges, 2, "bifurcation_diagram", "For one, use branches.")
    check_longest(longest)
    box = Box(model, params, ranges, "A bifurcation diagram", seasonal=True)
    require_few_states(box, "Use hopf_curve.")
    plane, seasonal = Plane(box, longest), not box.system.autonomous
    notices, regions = plane.notices + threshold_notices(model, box.fixed, UNSEEN), []
    for number, (place, verdict) in enumerate(plane.checked):
        values = box.named(values_at(box.ranges, place).tolist())
        share = float((plane.raster.labels == number).mean())
        attractors, simulated = verdict[:2] if verdict else ([], [])
        agrees = bool(verdict and simulated and not verdict.doubt)
        label = _label(attractors, seasonal)
        regions.append(Region(label, tuple(attractors), values, share, tuple(simulated), agrees))
        where = f"region {number + 1}, at {', '.join(f'{k} = {v:.6g}' for k, v in values.items())}"
        if verdict and verdict.doubt:
            notices.append(
                Notice("missing-curve", f"A curve is missing: in {where}, {verdict.doubt}.")
            )
        elif not agrees:
            notices.append(Notice("not-converged", f"No run could check {where}. Narrow the box."))
    words = (
        f"{searched(model.period, longest, longest)}, at {len(SEARCHED) ** 2} points of the box."
    )
    return BifurcationDiagram(
        model,
        box.ranges,
        tuple(plane.curves),
        tuple(plane.special),
        tuple(regions),
        words if seasonal else None,
        tuple(dict.fromkeys(notices)),
        plane.raster,
        {name: params[name] for name in box.names if name in params},
    )
