"""Lines across a plane of parameters, each with every equilibrium and cycle along it.

Their bifurcations are the seeds of curves, and their stable stretches say what attracts.
"""

import contextlib
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.continuation.curve_equations import UNSTABLE
from jaxepi.dynamics.continuation.endemic_branches import Scan
from jaxepi.dynamics.cycles.branches import CycleBranches, crossings
from jaxepi.dynamics.cycles.equations import Field
from jaxepi.dynamics.cycles.seeds import from_hopf_points
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.hopf.points import scan_notices
from jaxepi.errors import Notice


class Attractor(NamedTuple):
    """`kind` is "disease-free", "equilibrium", "cycle" or "other".

    A cycle lasts `turns` seasons, or so many times the cycle that it doubled from. "other" is what
    lies beyond the cycles that were followed: a longer one, a torus or chaos. Where there are
    several strains, `infected` names the states that are present.
    """

    kind: str
    turns: int = 1
    infected: tuple[str, ...] = ()

    @classmethod
    def on(cls, field: Field, kind: str, turns: int = 1) -> "Attractor":
        system, model = field.system, field.system.model
        present = (x for x in model.infected if model.states.index(x) not in system.absent)
        return cls(kind, turns, tuple(present) if len(system.faces) > 1 else ())


class Line:
    """The line along `axis` on which the other position of the fields is `held`.

    It has `cycles` for each face, and with no season a scan of its equilibria too.
    """

    def __init__(
        self, boxes: list[Box], fields: list[Field], axis: int, held: float, most_turns: int
    ) -> None:
        self.axis, self.held, self.box = axis, held, fields[0].box
        self.cycles = [CycleBranches(field, axis, most_turns, patience=12) for field in fields]
        self.scans: list[Scan] = []
        origin = boxes[0].position(self.box.values(self.place(0.0))).clip(0, 1)
        origin[axis] = 0.0
        for box, cycles in zip(boxes, self.cycles, strict=True) if not fields[0].season else ():
            scan = Scan(box, origin, np.eye(2)[axis], thorough=False, smaller=self.scans)
            self.scans.append(scan)
            from_hopf_points(cycles, scan)

    def place(self, along: float) -> np.ndarray:
        return np.where(np.arange(2) == self.axis, along, self.held)

    @property
    def notices(self) -> list[Notice]:
        """An edge on which a parameter is zero is often degenerate, and others cover for it."""
        if not self.box.values(self.place(0.5))[1 - self.axis] and self.held in (0, 1):
            return []
        return scan_notices(self.scans) + [n for each in self.cycles for n in each.notices]

    def learn_from(self, other: "Line") -> None:
        """Follow each cycle that a line has where it crosses this one."""
        for own, theirs in zip(self.cycles, other.cycles, strict=True):
            for run in [run for run in theirs.runs if self not in run.shared]:
                run.shared.add(self)
                with contextlib.suppress(Lost):
                    for cycle in crossings(theirs.tracer, run.points, self.held):
                        if (
                            run.turns == 1
                            or not own.field.season
                            or own.field.swings(cycle.orbit.u)
                        ):
                            own.through(cycle, run.turns)

    def equilibria(self, along: float) -> Iterator[tuple[int, np.ndarray]]:
        """The face and, roughly, the coordinates of each stable endemic state at a position."""
        for face, scan in enumerate(self.scans):
            at = scan.box.position(self.box.values(self.place(along)))[self.axis]
            for points in scan.branches:
                gaps = points.z[:, -1] - at
                for index in np.flatnonzero((gaps[:-1] < 0) != (gaps[1:] < 0)):
                    share = gaps[index] / (gaps[index] - gaps[index + 1])
                    ends, counts = (
                        points.z[index : index + 2],
                        points.seen[index : index + 2, UNSTABLE],
                    )
                    # The count changes at a bifurcation between the two.
                    cuts = [e.u[self.axis] for e in scan.events if e.kind != "fold"]
                    cuts = [cut for cut in cuts if (ends[0, -1] - cut) * (ends[1, -1] - cut) <= 0]
                    passed = (ends[0, -1] - cuts[0]) * (at - cuts[0]) < 0 if cuts else share > 0.5
                    if not counts[int(passed)]:
                        yield face, (ends[0] + share * (ends[1] - ends[0]))[:-1]

    def attractors(self, along: float) -> list[Attractor]:
        """The stable endemic states and cycles at a position."""
        found = [
            Attractor.on(self.cycles[at].field, "equilibrium") for at, _ in self.equilibria(along)
        ]
        for field, run in ((each.field, run) for each in self.cycles for run in each.runs):
            for (a, stable), (b, _) in pairwise(run.orbits):
                if stable and (a.u[self.axis] < along) != (b.u[self.axis] < along):
                    found.append(Attractor.on(field, "cycle", run.turns))
        return sorted(found)
