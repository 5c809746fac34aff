"""What attracts at a point of a line, by its branches and then by simulation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.cycles.corrector import Solution
from jaxepi.dynamics.cycles.equations import Field, Uninfected
from jaxepi.dynamics.cycles.search import KICKS, natural_period, same_cycle
from jaxepi.dynamics.cycles.seeds import disease_free_cycle
from jaxepi.dynamics.cycles.settling import Outcome, settle
from jaxepi.dynamics.diagram.lines import Attractor, Line
from jaxepi.dynamics.equilibria.disease_free import disease_free
from jaxepi.dynamics.equilibria.spectrum import oscillates

_NUDGE = 0.02  # In e-folds of infection: a run that starts so close to an attractor must stay.


class Verdict(NamedTuple):
    """`doubt` says what disagreed, and `strays` are cycles that a run found on no branch."""

    attractors: list[Attractor]
    simulated: list[Attractor]
    doubt: str | None
    strays: list[Outcome]


def _without_infection(field: Uninfected, u: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The disease-free state, and the rate at which the least stable mode about it grows."""
    if field.season:
        found = disease_free_cycle(field, u)
        return found and (found[0].x[-1, -1], found[1])
    x = np.asarray(disease_free(field.box.system, field.box.params(u)))
    if not np.isfinite(x).all() or field.plain.steady(x, u).value[0, field.system.infected].any():
        return None
    roots = field.plain.roots(x, u)
    return x, roots.real[abs(roots) > 1e-13 * abs(roots).max()].max()


def _leads_further(cycle: Solution, turns: int, most_turns: int) -> bool:
    """Whether it has given way to something that is not followed."""
    outside = cycle.multipliers[abs(cycle.multipliers) > 1]
    return bool(oscillates(outside).any() or (2 * turns > most_turns and (outside.real < 0).any()))


class _Point:
    """What the branches of a line hold at one position of it."""

    def __init__(self, line: Line, along: float, uninfected: Uninfected) -> None:
        self.fields, self.u = [each.field for each in line.cycles], line.place(along)
        self.most_turns, u = line.cycles[0].most_turns, self.u
        self.cycles = [(each.field, *found) for each in line.cycles for found in each.at(along)]
        self.stable = [(field, cycle) for field, cycle, _ in self.cycles if not cycle.unstable]
        self.further = [
            each[:2] for each in self.cycles if _leads_further(*each[1:], self.most_turns)
        ]
        self.rests = [
            (self.fields[face], *found)
            for face, x in line.equilibria(along)
            if (found := self.fields[face].rest(x, u))
        ]
        self.clear = _without_infection(uninfected, u)
        self.may_die = bool(self.clear and self.clear[1] < 0)

    def starts(self) -> Iterator[tuple[np.ndarray, float, bool]]:
        """Each with its time scale, and whether it must stay where it is."""
        whole, u = self.fields[-1], self.u

        def lifted(field: Field, x: np.ndarray, kick: float) -> np.ndarray:
            """On the face of all strains, with a trace of those that were absent."""
            return (
                np.where(whole.logs & ~field.logs, x[field.system.pivot] - 12, x)
                + kick * whole.logs
            )

        for field, x, roots in self.rests:
            yield lifted(field, x, _NUDGE), natural_period(roots), True
        for field, cycle in self.stable + self.further[-2:]:
            yield (
                lifted(field, cycle.orbit.x[-1, -1], _NUDGE),
                cycle.orbit.period,
                not cycle.unstable,
            )
        endemic = [(f, x) for f in self.fields for x in f.box.endemic_states(u)[0][-1:]]
        for field, x in endemic:
            periods = [cycle.orbit.period / 2 for _, cycle in self.stable]
            for kick in KICKS[1:3]:
                yield (
                    lifted(field, x, kick),
                    max([natural_period(field.roots(x, u)), *periods]),
                    False,
                )
        if self.clear and (self.may_die or not endemic):
            x, growth = self.clear
            yield (
                np.where(whole.logs, np.log(1e-6 * abs(x).max()), x),
                2 * np.pi / abs(growth),
                False,
            )

    def _is_longer(self, field: Field, cycle: Solution) -> bool:
        """Than those that are followed."""
        if field.season:
            return field.turns(cycle.orbit) > self.most_turns
        return any(cycle.orbit.period > 1.5 * last.orbit.period for _, last in self.further)

    def judge(self, outcome: Outcome, stays: bool) -> tuple[Attractor, str | None]:
        """Where a run ended, and how that disagrees with the branches."""
        field, x, cycle = outcome.field, outcome.x, outcome.cycle
        if field and x is not None:
            size = 1e-6 * field.system.magnitude(x) + 1e-300
            known = any(f is field and (abs(y - x) <= size).all() for f, y, _ in self.rests)
            return Attractor.on(
                field, "equilibrium"
            ), None if known else "a run came to rest on no branch"
        if field and cycle:
            for own, other, turns in self.cycles:
                if own is field and same_cycle(field, other, cycle):
                    return Attractor.on(field, "cycle", turns), None
            if (longer := self._is_longer(field, cycle)) and self.further:
                return Attractor("other"), None
            why = "is longer than those followed. Raise longest" if longer else "is on no branch"
            doubt = f"a run ended on a cycle of period {cycle.orbit.period:.6g}, which {why}"
            return Attractor.on(field, "cycle", field.turns(cycle.orbit)), doubt
        if outcome.kind == "irregular":
            foreseen = self.further and not stays
            return Attractor("other"), None if foreseen else "a run neither rested nor repeated"
        return Attractor("disease-free"), None


def check(line: Line, along: float, uninfected: Uninfected) -> Verdict:
    point = _Point(line, along, uninfected)
    expected = line.attractors(along) + [Attractor("disease-free")] * point.may_die
    whole, seen, doubts, strays = point.fields[-1], set[Attractor](), list[str](), list[Outcome]()
    for x, period, stays in point.starts():
        states = whole.chart.linear(x[None], point.u[None]).states[0]
        if not whole.system.allows(states[: len(whole.system.nonnegative)]):
            continue
        outcome = settle(point.fields, point.u, x, period, point.may_die, point.stable)
        if outcome.kind == "failed":  # Then nothing is checked, which the region says.
            return Verdict(sorted(expected), [], None, [])
        end, doubt = point.judge(outcome, stays)
        seen.add(end)
        doubts += [doubt] if doubt else []
        strays += [outcome] if doubt and outcome.cycle and end.turns <= point.most_turns else []
    doubts += [f"no run stayed where it should ({e.kind})" for e in expected if e not in seen]
    expected += [Attractor("other")] * bool(point.further and Attractor("other") in seen)
    return Verdict(sorted(expected), sorted(seen), doubts[0] if doubts else None, strays)
