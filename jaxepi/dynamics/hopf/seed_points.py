"""Bifurcations on lines through a box of any dimension: the seeds of curves and of searches.

Besides the lines given, each dip of the damping is followed downhill by Powell's method, one scan
for each line search, so that an island of instability that no line crosses is still met.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from jaxepi.dynamics.continuation.endemic_branches import Dip, Event, Known, Scan
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.hopf.points import no_endemic_state, scan_notices
from jaxepi.errors import Notice

type Line = tuple[np.ndarray, np.ndarray]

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


class Survey:
    """Iterate over it for the events. Each line is scanned only when the last is dealt with."""

    def __init__(self, box: Box, lines: list[Line], known: Known | None = None) -> None:
        self.box, self._lines, self._known = box, lines, known
        self._scans: dict[bytes, Scan] = {}
        self._waiting: deque[Event] = deque()

    def __iter__(self) -> Iterator[Event]:
        dips = []
        for line in self._lines:
            dips += self._scan(line).dips
            yield from self._new_events()
        if len(self.box.names) > 1:
            for dip in sorted(dips, key=lambda dip: dip.gap)[:_MOST_DESCENTS]:
                self._descend(dip)
                yield from self._new_events()

    def _new_events(self) -> Iterator[Event]:
        while self._waiting:
            yield self._waiting.popleft()

    @property
    def scans(self) -> list[Scan]:
        return list(self._scans.values())

    def _scan(self, line: Line) -> Scan:
        key = (np.round(line, 9) + 0.0).tobytes()
        if key not in self._scans:
            self._scans[key] = Scan(self.box, *line, thorough=False, known=self._known)
            self._waiting += self._scans[key].events
        return self._scans[key]

    def _lower(self, dip: Dip, direction: np.ndarray) -> Dip:
        line = chord(dip.u, direction)
        if np.abs(line[1]).max() < 1e-6:
            return dip
        lower = [other for other in self._scan(line).dips if other.gap < dip.gap]
        return min(lower, key=lambda other: np.linalg.norm(other.u - dip.u), default=dip)

    def _descend(self, dip: Dip) -> None:
        def sweep_axes(dip: Dip) -> Dip:
            for axis in np.eye(len(dip.u)):
                dip = self._lower(dip, axis)
            return dip

        dip = sweep_axes(dip)
        for _ in range(_MOST_ROUNDS):
            start, dip = dip, sweep_axes(dip)
            # The line through two minima along the same axis runs down the valley.
            if np.abs(dip.u - start.u).max() > 1e-6:
                dip = self._lower(dip, dip.u - start.u)
            if dip.gap > 0.98 * start.gap:
                return


def survey_notices(surveys: list[Survey]) -> list[Notice]:
    scans = [scan for survey in surveys for scan in survey.scans]
    return scan_notices(scans) or ([] if any(s.branches for s in scans) else [no_endemic_state()])
