"""The search of a plane: lines seed curves, curves part regions, and regions ask for more lines."""

from itertools import product
from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.cycles.equations import Field, Uninfected
from jaxepi.dynamics.cycles.seeds import from_searches
from jaxepi.dynamics.diagram.check import Verdict, check
from jaxepi.dynamics.diagram.curves import BORN_AT, CycleCurves, Thresholds
from jaxepi.dynamics.diagram.lines import Line
from jaxepi.dynamics.diagram.regions import Raster, shares, values_at
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.hopf.boundary import add_event, surveyed
from jaxepi.dynamics.hopf.curves import Atlas, Curve
from jaxepi.dynamics.hopf.points import Bifurcation
from jaxepi.dynamics.hopf.seed_points import survey_notices
from jaxepi.errors import Notice

_FIRST_LINES = (0.5, 1.0, 0.0)  # Each way, as shares of the box as it is drawn.
SEARCHED = (0.5, 1.0, 0.0)  # And where, each way, a season's isolated cycles are sought.
_MOST_LINES, _MOST_ROUNDS = 24, 3


class Checked(NamedTuple):
    place: np.ndarray  # As shares of the box as it is drawn.
    verdict: Verdict | None


class Plane:
    """Every curve in a box, its `raster` of regions, and how each was `checked`."""

    def __init__(self, box: Box, longest: int) -> None:
        self.box, self.even, self.longest = box, box.evened(), longest
        self.faces, self.fields = box.faces(), [Field(face) for face in self.even.faces()]
        self.uninfected, self.thresholds = Uninfected(self.even), Thresholds()
        self.lines: list[Line] = []
        self.atlases: list[Atlas] = []
        self._notices: list[Notice] = []
        self._used: set[int] = set()  # The seeds that have been tried.
        self._verdicts: dict[tuple[int, float], Verdict] = {}
        if box.system.autonomous:
            atlases, surveys = zip(*map(surveyed, self.faces), strict=True)
            self.atlases, self._notices = list(atlases), survey_notices(list(surveys))
        else:
            self.atlases = [Atlas(face) for face in self.faces]
        self.cycles = [
            CycleCurves(field, atlas.special, atlas.curves["fold"])
            for field, atlas in zip(self.fields, self.atlases, strict=True)
        ]
        self._trace_curves()
        self.raster, self.checked = self._check_regions()

    @property
    def curves(self) -> list[Curve]:
        resting = [
            c for atlas in self.atlases for kind in ("fold", "hopf") for c in atlas.curves[kind]
        ]
        return self.thresholds.curves + resting + [c for each in self.cycles for c in each.curves]

    @property
    def special(self) -> list[Bifurcation]:
        points = [p for atlas in self.atlases for p in atlas.special if p.kind != "turning"]
        return points + [point for each in self.cycles for point in each.special]

    @property
    def notices(self) -> list[Notice]:
        parts = (*self.atlases, self.thresholds, *self.cycles, *self.lines)
        return self._notices + [notice for part in parts for notice in part.notices]  # type: ignore[attr-defined]

    def _position(self, place: float | np.ndarray) -> np.ndarray:
        place = np.broadcast_to(place, 2)
        inside = self.even.position(values_at(self.box.ranges, place)).clip(0, 1)
        return np.where(place % 1 == 0, place, inside)

    def _place(self, u: np.ndarray) -> np.ndarray:
        return shares(self.box.ranges, self.even.values(u))

    def _line(self, axis: int, held: float) -> Line:
        self.lines.append(
            Line(self.faces, self.fields, axis, self._position(held)[1 - axis], self.longest)
        )
        line = self.lines[-1]
        for atlas, scan in zip(self.atlases, line.scans, strict=False):
            for event in scan.events:
                add_event(atlas, event)
        self.thresholds.add(line.scans)
        return line

    def _spread(self) -> None:
        """Lines seed the lines that cross them and their curves, until nothing is new."""
        for _ in range(_MOST_ROUNDS):
            before = sum(len(each.runs) for line in self.lines for each in line.cycles)
            for line, other in product(self.lines, repeat=2):
                if line.axis != other.axis:
                    line.learn_from(other)
            for line, (face, curves) in product(self.lines, enumerate(self.cycles)):
                for special in line.cycles[face].special:
                    if id(special) not in self._used:
                        self._used.add(id(special))
                        curves.add(special)
            for line, (face, curves) in product(self.lines, enumerate(self.cycles)):
                curves.seed(line.cycles[face], line.held)
            if before == sum(len(each.runs) for line in self.lines for each in line.cycles):
                return

    def _beside(self, atlas: Atlas, point: Bifurcation) -> tuple[Curve, np.ndarray, np.ndarray]:
        """The Hopf curve through a point, as it is drawn, and how far each of its points is."""
        ranges = self.box.ranges
        own = shares(ranges, map(np.asarray, point.parameters.values()))
        drawn = [(c, shares(ranges, c.parameters.values())) for c in atlas.curves["hopf"]]
        gaps = [(c, places, np.hypot(*(places - own).T)) for c, places in drawn]
        return min(gaps, key=lambda each: each[2].min())

    def _trace_curves(self) -> None:
        origins = [
            (atlas, curves, point)
            for atlas, curves in zip(self.atlases, self.cycles, strict=True)
            for point in atlas.special
            if point.kind in BORN_AT.values() and atlas.curves["hopf"]
        ]
        for atlas, curves, point in origins:
            if point.kind == "bautin" and point not in curves.reached:
                curves.from_bautin(point, self._beside(atlas, point)[0])
        for held, axis in product(_FIRST_LINES, (0, 1)):
            line = self._line(axis, held)
            searched = [line.place(self._position(at)[0]) for at in SEARCHED]
            for cycles in line.cycles if self.fields[0].season and not axis else ():
                from_searches(cycles, searched, self.longest)
        self._spread()
        # What is born at a point crosses a line through the Hopf curve close by.
        for (atlas, curves, point), reach in product(origins, (0.05, 0.015)):
            _, places, gaps = self._beside(atlas, point)
            middle = gaps.argmin()
            for side in (slice(middle, None), slice(middle, None, -1)):
                if point not in curves.reached and len(gaps[side]) > 1:
                    far = places[side][np.append(gaps[side][:-1] > reach, True).argmax()]
                    shift = far - places[middle]
                    held = int(abs(shift).argmax())
                    self._line(
                        1 - held, (places[middle] + shift * min(1, reach / np.hypot(*shift)))[held]
                    )
                    self._spread()
        for _, curves, point in origins:
            if point not in curves.reached:
                place = self.box.describe(self.box.position(np.array([*point.parameters.values()])))
                message = (
                    f"The curve that is born at the {point.kind} point, {place}, was not found."
                )
                self._notices.append(Notice("not-converged", message))

    def _crossings(self, raster: Raster) -> list[list[tuple[float, int, float]]]:
        """For each region, the deepest point of each line in it: its depth, line and position."""
        found: list[list[tuple[float, int, float]]] = [[] for _ in raster.deepest]
        for number, line in enumerate(self.lines):
            held = self._place(line.place(0.0))[1 - line.axis]
            for region, (depth, along) in raster.along(line.axis, held).items():
                found[region].append((depth, number, self._position(along)[line.axis]))
        return [sorted(each, reverse=True) for each in found]

    def _reach_regions(self) -> Raster:
        """Add lines until one passes well inside each region."""
        while True:
            raster = Raster(self.box.ranges, self.curves)
            depths = np.array([each[0][0] if each else 0.0 for each in self._crossings(raster)])
            wanted = set(np.flatnonzero(depths < 0.3 * raster.deepest).tolist())
            if not wanted or len(self.lines) >= _MOST_LINES:
                return raster

            def served(line: tuple[int, float]) -> int:
                met = raster.along(*line).items()  # noqa: B023
                return sum(r in wanted and d >= 0.3 * raster.deepest[r] for r, (d, _) in met)  # noqa: B023

            centres = map(raster.centre, wanted)
            self._line(*max(((a, c[1 - a]) for c in centres for a in (0, 1)), key=served))
            self._spread()

    def _check_regions(self) -> tuple[Raster, list[Checked]]:
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            raster, checked, learnt = self._reach_regions(), [], False
            undrawn = {
                raster.region_at(self._place(each.solution.orbit.u)): each
                for line in self.lines
                for cycles in line.cycles
                for each in cycles.special
                if each.changes_stability is not False
            }
            for region, met in enumerate(self._crossings(raster)):
                if not met:
                    checked.append(Checked(raster.centre(region), None))
                    continue
                line, key = self.lines[met[0][1]], met[0][1:]
                verdict = self._verdicts.get(key) or check(line, key[1], self.uninfected)
                if not verdict.doubt:
                    self._verdicts[key] = verdict
                for stray in verdict.strays if rounds_left else ():
                    assert stray.field and stray.cycle
                    learnt |= line.cycles[self.fields.index(stray.field)].through(stray.cycle)
                if not verdict.doubt and (point := undrawn.get(region)):
                    place = self.even.describe(point.solution.orbit.u)
                    verdict = verdict._replace(doubt=f"a {point.kind} point lies at {place}")
                own = line.attractors(key[1])
                for _, number, along in met[1:]:
                    if not verdict.doubt and self.lines[number].attractors(along) != own:
                        other = self.even.describe(self.lines[number].place(along))
                        verdict = verdict._replace(doubt=f"the attractors are others at {other}")
                checked.append(Checked(self._place(line.place(key[1])), verdict))
            if not learnt:
                break
            self._verdicts.clear()
            self._spread()
        return raster, checked
