"""Bifurcations on lines through a box of any dimension: the seeds of curves and of searches.

Besides the lines given, each dip of the damping is followed downhill by Powell's method, one scan
for each line search, so that an island of instability that no line crosses is still met.
"""

from collections.abc import Generator, Iterator

import numpy as np

from jaxepi.dynamics.continuation.endemic_branches import Dip, Event, Known, Scan, openings
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.hopf.points import no_endemic_state, scan_notices
from jaxepi.errors import Notice

type Line = tuple[np.ndarray, np.ndarray]
# It pauses for each line that it needs scanned, so that the lines of many are scanned together.
type Descent = Generator[Line, None, Dip]

_MOST_DESCENTS, _MOST_ROUNDS = 8, 8


def grid_lines() -> list[Line]:
    """The edges of the unit square, and three inner lines each way."""
    return [
        (share * across, along)
        for along, across in (np.eye(2), np.eye(2)[::-1])
        for share in (0.0, 1.0, 0.5, 0.25, 0.75)
    ]


def chord(u: np.ndarray, direction: np.ndarray) -> Line:
    """The whole line through u within the box."""
    moving = direction != 0
    ends = (np.array([[0.0], [1.0]]) - u[moving]) / direction[moving]
    low, high = ends.min(axis=0).max(), ends.max(axis=0).min()
    return np.clip(u + low * direction, 0, 1), (high - low) * direction


def _key(line: Line) -> bytes:
    return (np.round(line, 9) + 0.0).tobytes()


class Survey:
    """Iterate over it for the events. A line's are sought only when the last's are dealt with."""

    def __init__(self, box: Box, lines: list[Line], known: Known | None = None) -> None:
        self.box, self._lines, self._known = box, lines, known
        self._scans: dict[bytes, Scan] = {}

    def __iter__(self) -> Iterator[Event]:
        yield from self._scan(self._lines)
        dips = [dip for scan in self.scans for dip in scan.dips if len(self.box.names) > 1]
        descents = [*map(self._descend, sorted(dips, key=lambda dip: dip.gap)[:_MOST_DESCENTS])]
        while lines := [line for descent in descents if (line := next(descent, None))]:
            yield from self._scan(lines)

    @property
    def scans(self) -> list[Scan]:
        return list(self._scans.values())

    def _scan(self, lines: list[Line]) -> Iterator[Event]:
        new = {
            key: Scan(self.box, *line, thorough=False, known=self._known, later=True)
            for key, line in {_key(line): line for line in lines}.items()
        }
        begun = openings([*new.values()])
        for scan in new.values():
            scan.run(begun.get(scan))
            yield from scan.events
        self._scans |= new

    def _lower(self, dip: Dip, direction: np.ndarray) -> Descent:
        line = chord(dip.u, direction)
        if np.abs(line[1]).max() < 1e-6:
            return dip
        if (key := _key(line)) not in self._scans:
            yield line
        lower = [other for other in self._scans[key].dips if other.gap < dip.gap]
        return min(lower, key=lambda other: np.linalg.norm(other.u - dip.u), default=dip)

    def _sweep_axes(self, dip: Dip) -> Descent:
        for axis in np.eye(len(dip.u)):
            dip = yield from self._lower(dip, axis)
        return dip

    def _descend(self, dip: Dip) -> Descent:
        dip = yield from self._sweep_axes(dip)
        for _ in range(_MOST_ROUNDS):
            start, dip = dip, (yield from self._sweep_axes(dip))
            # The line through two minima along the same axis runs down the valley.
            if np.abs(dip.u - start.u).max() > 1e-6:
                dip = yield from self._lower(dip, dip.u - start.u)
            if dip.gap > 0.98 * start.gap:
                break
        return dip


def survey_notices(surveys: list[Survey]) -> list[Notice]:
    scans = [scan for survey in surveys for scan in survey.scans]
    return scan_notices(scans) or ([] if any(s.branches for s in scans) else [no_endemic_state()])
