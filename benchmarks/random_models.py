"""Random flow models against an independent calculation in NumPy and SciPy.

    python benchmarks/random_models.py [STRUCTURES] [SETS] [SEED]

Each structure is declared once by flows, and written out again by hand in `Reference`, which
shares no code with jaxepi. It measures agreement, not time, and exits 1 if any answer is wrong
with no warning.
"""

import itertools
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import jaxepi as je

type Values = dict[str, float]

KINDS = ("one strain", "two strains", "vector and host")
QUESTIONS = ("runs", "thresholds", "equilibria", "Hopf points")
RATES = ("betaA", "betaB", "bite", "loss", "sigma", "gamma", "lethal", "mu", "omega", "phi")


class Structure(NamedTuple):
    kind: str
    latent: int  # Stages, and likewise the next two.
    infectious: int
    memory: int
    waning: bool
    vaccination: bool
    deaths: bool
    people: bool

    @property
    def strains(self) -> str:
        return "AB" if self.kind == "two strains" else "A"


def random_structure(rng: np.random.Generator, kind: str) -> Structure:
    stages = rng.choice([0, 1, 3]), rng.choice([1, 1, 2]), rng.choice([1, 2, 2, 3])
    return Structure(kind, *map(int, stages), *(rng.random(4) < 0.5).tolist())


def random_parameters(rng: np.random.Generator, s: Structure) -> tuple[Values, float]:
    """The parameters, and the length of a day in their unit of time: half are in years."""

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    N, day = between(1e4, 1e8) if s.people else 1.0, float(rng.choice([1.0, 1 / 365]))
    p = {"N": N, "gamma": between(0.05, 0.5), "mu": between(3e-5, 1e-3)}
    p["epsilon"] = between(0.01, 0.5)
    for x in s.strains:
        p |= {f"beta{x}": p["gamma"] * between(0.8, 15), f"zeta{x}": between(30, 3e4) / N}
        p[f"I{x}0"] = N * between(1e-7, 1e-3)
    if "B" in s.strains and rng.random() < 0.5:  # The stronger is the more feared: both may stay.
        p |= {"betaB": p["betaA"] * rng.uniform(0.5, 1), "zetaB": p["zetaA"] * between(0.01, 0.5)}
    p["S0"] = N - sum(p[f"I{x}0"] for x in s.strains)
    p |= {"sigma": between(0.1, 1)} if s.latent else {}
    p |= {"omega": between(1e-4, 1e-2)} if s.waning else {}
    p |= {"phi": p["mu"] * between(0.1, 3), "leak": rng.uniform(0, 0.6)} if s.vaccination else {}
    p |= {"lethal": p["gamma"] * between(1e-3, 0.1)} if s.deaths else {}
    if s.kind == "vector and host":
        p |= {"bite": between(0.05, 0.5), "loss": between(0.05, 0.2), "Sv0": N * between(0.5, 5)}
    return {k: v / day if k in (*RATES, "epsilon") else v for k, v in p.items()}, day


def declare(s: Structure) -> je.Model:
    F, vector = je.Flow, s.kind == "vector and host"
    infected = [f"{stage}{x}" for x in s.strains for stage in "EI"[not s.latent :]]
    living = ["S", *"V" * s.vaccination, *infected, "R"]
    flows = [F("birth", None, "S", "mu * N"), *(F(f"age{x}", x, None, f"mu * {x}") for x in living)]
    for x in s.strains:
        force = f"beta{x} * {'Iv' if vector else f'I{x}'} / N / (1 + zeta{x} * M)"
        entry = f"E{x}" if s.latent else f"I{x}"
        flows.append(F(f"infection{x}", "S", entry, f"{force} * S"))
        flows.append(F(f"recovery{x}", f"I{x}", "R", f"gamma * I{x}", stages=s.infectious))
        if s.latent:
            flows.append(F(f"onset{x}", f"E{x}", f"I{x}", f"sigma * E{x}", stages=s.latent))
        flows += [F(f"breakthrough{x}", "V", entry, f"leak * {force} * V")] * s.vaccination
        flows += [F(f"death{x}", f"I{x}", "D", f"lethal * I{x}")] * s.deaths
    flows += [F("waning", "R", "S", "omega * R")] * s.waning
    flows += [F("dose", "S", "V", "phi * S")] * s.vaccination
    flows += [F("biting", "Sv", "Iv", "bite * Sv * IA / N")] * vector
    flows += [F("turnover", "Iv", "Sv", "loss * Iv")] * vector
    hosts = [*living, *"D" * s.deaths]
    return je.from_flows(
        hosts + ["Sv", "Iv"] * vector,
        flows,
        infected=infected + ["Iv"] * vector,
        hosts=hosts,
        message="IA + 0.02 * IB" if "B" in s.strains else "IA",
        kernel=je.Erlang(s.memory),
        units="people" if s.people else "fractions",
    )


def roots(function: Callable[[np.ndarray], np.ndarray], rate: float) -> list[float]:
    """The logarithms of every force of infection at which the function is zero."""
    levels = np.log(rate) + np.linspace(-30, 5, 71)
    sizes = np.abs(values := function(levels))
    # Two roots may lie between two levels, on either side of a turning point.
    dips = sizes[1:-1] < (1 - 1e-9) * np.minimum(sizes[:-2], sizes[2:])
    for i in np.flatnonzero(dips & (values[:-2] * values[2:] > 0)):
        side, ends = np.sign(values[i]), levels[[i, i + 2]]
        turn = minimize_scalar(lambda x, side=side: side * function(np.array(x)), bounds=ends)
        levels = np.append(levels, turn.x)
    levels.sort()
    changes = np.flatnonzero(np.diff(function(levels) > 0))
    return [
        brentq(lambda x: function(np.array(x)), *levels[[i, i + 1]], xtol=1e-13) for i in changes
    ]


class Reference:
    """y is S, V, R, each strain's stages, the infected vectors, and memory.

    Given each strain's force of infection the people obey linear equations, so an equilibrium is a
    root in one unknown.
    """

    def __init__(self, s: Structure, p: Values) -> None:
        self.s, self.p = s, dict.fromkeys([*RATES, "leak", "Sv0"], 0.0) | p
        p, chain, count = self.p, s.latent + s.infectious, len(s.strains)
        self.size = n = 3 + count * chain
        self.beta, self.zeta = (np.array([p[k + x] for x in s.strains]) for k in ("beta", "zeta"))
        self.moves, self.ill = -p["mu"] * np.eye(n), np.zeros((count, n))
        self.catching, self.heard = np.zeros((count, n, n)), np.array([1, 0.02][:count])
        self.moves[:2, 0] += -p["phi"], p["phi"]
        self.moves[[0, 2], 2] += p["omega"], -p["omega"]
        speeds = [s.latent * p["sigma"]] * s.latent + [s.infectious * p["gamma"]] * s.infectious
        for k, first in enumerate(range(3, n, chain)):
            for at, speed in enumerate(speeds, first):
                self.moves[[at, at + 1 if at + 1 < first + chain else 2], at] += -speed, speed
            self.ill[k, first + s.latent : first + chain] = 1
            self.catching[k, [0, first], 0] = -1, 1
            self.catching[k, [1, first], 1] = -p["leak"], p["leak"]
        self.moves -= p["lethal"] * np.diag(self.ill.sum(axis=0))
        self.births, self.vector = p["mu"] * p["N"] * np.eye(n)[0], s.kind == "vector and host"
        leaving = s.infectious * p["gamma"] + p["lethal"] + p["mu"]
        days_ill = sum(speeds[-1] ** k / leaving ** (k + 1) for k in range(s.infectious))
        self.each = self.beta * days_ill * (speeds[0] / (speeds[0] + p["mu"])) ** s.latent
        self.each *= p["bite"] * p["Sv0"] / p["N"] / p["loss"] if self.vector else 1

    def thresholds(self) -> list[float]:
        open_to = (self.people(0 * self.beta)[:2] @ [1, self.p["leak"]]) / self.p["N"]
        number, power = self.each.max(), 0.5 if self.vector else 1
        return [number**power, (number * open_to) ** power, max(1 - 1 / number, 0)]

    def rates(self, y: np.ndarray) -> np.ndarray:
        """For each column of y; the last row is incidence."""
        p, n = self.p, self.size
        ill, vectors, memory = self.ill @ y[:n], y[n], y[n + 1 : n + 1 + self.s.memory]
        force = self.beta[:, None] * (vectors if self.vector else ill) / p["N"]
        force = force / (1 + self.zeta[:, None] * memory[-1])
        caught = (force[:, None] * (self.catching @ y[:n])).sum(axis=0)
        biting = p["bite"] * (p["Sv0"] - vectors) * ill[0] / p["N"]
        news = p["epsilon"] * (np.vstack([self.heard @ ill, memory[:-1]]) - memory)
        people = self.births[:, None] + self.moves @ y[:n] + caught
        return np.vstack(
            [people, biting - (p["loss"] or 1) * vectors, news, -caught[:2].sum(axis=0)]
        )

    def run(self, ts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """S, each strain's infectious people, and incidence."""
        y = np.zeros(self.size + self.s.memory + 2)
        y[0], y[self.ill.argmax(axis=1)] = self.p["S0"], [self.p[f"I{x}0"] for x in self.s.strains]
        # A trough below atol may turn negative, and then grow so.
        settings = {"rtol": 1e-10, "atol": 1e-60 * self.p["N"], "vectorized": True}
        y = solve_ivp(lambda t, y: self.rates(y), ts[[0, -1]], y, "LSODA", ts, **settings).y
        return y[0], self.ill @ y[: self.size], np.diff(y[-1])

    def people(self, force: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.moves + np.tensordot(force, self.catching, 1), -self.births)

    def at_rest(self, force: np.ndarray) -> np.ndarray:
        p, people = self.p, self.people(force)
        total = people @ self.ill.T @ self.heard[:, None]
        bitten = p["bite"] * total / p["N"]
        vectors = p["Sv0"] * bitten / (bitten + (p["loss"] or 1))
        return np.concatenate([people, vectors, *[total] * self.s.memory], axis=-1)

    def endemic(self) -> dict[tuple, np.ndarray]:
        """Each endemic state, by the strains that it holds and its place among theirs."""
        found, n, N = {}, self.size, self.p["N"]
        for k, own in enumerate(np.eye(len(self.beta))):

            def excess(level: np.ndarray, k: int = k, own: np.ndarray = own) -> np.ndarray:
                y = self.at_rest(np.exp(level)[..., None] * own)
                source = y[..., n] if self.vector else y[..., :n] @ self.ill[k]
                return (
                    self.beta[k] * source / N / (1 + self.zeta[k] * y[..., -1]) / np.exp(level) - 1
                )

            for place, level in enumerate(roots(excess, self.p["gamma"])):
                found[k, place] = self.at_rest(np.exp(level) * own)
        if len(self.beta) == 2:  # Both break even at one level of information only.
            M = np.diff(self.each)[0] / (self.each[0] * self.zeta[1] - self.each[1] * self.zeta[0])

            def spare(level: np.ndarray) -> np.ndarray:
                open_to = self.people(np.exp(level)[..., None] * [1, 0])[..., :2] @ [
                    1,
                    self.p["leak"],
                ]
                return self.each[0] * open_to / N - 1 - self.zeta[0] * M

            # The sum of the forces sets who is susceptible, and their split sets the information.
            for place, level in enumerate(roots(spare, self.p["gamma"]) if M > 0 else []):
                ends = self.at_rest(np.exp(level) * np.eye(2))[:, -1]
                if 0 < (share := (M - ends[1]) / (ends[0] - ends[1])) < 1:
                    found["both", place] = self.at_rest(
                        np.exp(level) * np.array([share, 1 - share])
                    )
        return found

    def unstable(self, y: np.ndarray) -> int:
        jacobian = self.rates(y[:, None] + 1e-30j * np.eye(len(y)))[:-1].imag / 1e-30
        return int((np.linalg.eigvals(jacobian).real > 0).sum())


def hopf_reference(s: Structure, p: Values, name: str, span: tuple[float, float]) -> tuple:
    """Where the unstable roots of a state change by two, and a test of any other such claim."""
    fixed = Reference(s, p).endemic()

    def counts(value: float) -> dict[tuple, int]:
        model = Reference(s, p | {name: value})
        states = fixed if name == "epsilon" else model.endemic()
        return {key: model.unstable(y) for key, y in states.items()}

    def crossings(low: float, high: float, a: dict, b: dict) -> list[float]:
        crossed = sum(abs(a[key] - b[key]) // 2 for key in a.keys() & b.keys())
        if high / low < 1 + 1e-7 or not (crossed or (a != b and high / low > 1.001)):
            return [low] * crossed
        between = counts(middle := np.sqrt(low * high))
        return crossings(low, middle, a, between) + crossings(middle, high, between, b)

    def holds(value: float) -> bool:
        ends = value * (1 - 1e-6), value * (1 + 1e-6)
        return bool(crossings(*ends, *map(counts, ends)))

    pairs = itertools.pairwise((value, counts(value)) for value in np.geomspace(*span, 40))
    return [x for (low, a), (high, b) in pairs for x in crossings(low, high, a, b)], holds


def compare(s: Structure, model: je.Model, p: Values, day: float, along: str) -> Iterator[tuple]:
    """For each question: its name, and a function that gives agreement, warnings and a count."""
    right = Reference(s, p)

    def run() -> tuple:
        ts = day * np.linspace(0, 400, 41)
        ours, (S, ill, incidence) = je.simulate(model, p, ts), right.run(ts)
        close = np.allclose(ours["S"], S, rtol=1e-5, atol=0)
        close &= np.allclose([ours[f"I{x}"] for x in s.strains], ill, 1e-4, 1e-18 * p["N"])
        return close and np.allclose(ours["incidence"], incidence, 1e-4, 1e-9 * p["N"]), (), 1

    def thresholds() -> tuple:
        functions = je.reproduction_number, je.invasion_threshold, je.critical_coverage
        return np.allclose([f(model, p) for f in functions], right.thresholds(), 1e-9, 0), (), 3

    def equilibria() -> tuple:
        found = je.equilibria(model, p)
        ours = [
            [
                each.state["S"],
                *((each.outputs | each.state)[f"I{x}"] for x in s.strains),
                each.stable,
            ]
            for each in found
        ]
        states = [right.at_rest(0 * right.beta), *right.endemic().values()]
        theirs = [[y[0], *right.ill @ y[: right.size], not right.unstable(y)] for y in states]
        close = len(ours) == len(theirs) and np.allclose(sorted(ours), sorted(theirs), 1e-7, 0)
        return close, found.warnings, len(ours)

    def hopf() -> tuple:
        span = (1e-4 / day, 3 / day) if along == "epsilon" else (3 / p["N"], 3e5 / p["N"])
        found = je.hopf_points(model, p, **{along: span})
        ours = np.array([point.parameters[along] for point in found])
        theirs, holds = hopf_reference(s, p, along, span)
        missed = [x for x in theirs if not np.isclose(ours, x, 1e-6, 0).any()]
        return not missed and all(map(holds, ours)), found.warnings, len(ours)

    return zip(QUESTIONS, (run, thresholds, equilibria, hopf), strict=True)


def verdict(question: Callable[[], tuple]) -> tuple[str, int]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            close, notices, count = question()
        except (je.InputError, je.ConvergenceError):
            return "refused", 0
    doubted = caught or any(notice.code == "not-converged" for notice in notices)
    words = (
        ("agree", "agree, with a doubt") if close else ("WRONG IN SILENCE", "wrong, with a warning")
    )
    return words[bool(doubted)], count


def tally(structures: int, sets: int, seed: int) -> Counter:
    """How often each question had each verdict. Any other than agreement is printed."""
    found: Counter = Counter()
    for number in range(structures):
        rng = np.random.default_rng([seed, number])
        model = declare(s := random_structure(rng, KINDS[number % len(KINDS)]))
        for index in range(sets):
            p, day = random_parameters(rng, s)
            for name, question in compare(s, model, p, day, "epsilon" if index % 4 else "zetaA"):
                outcome, count = verdict(question)
                found[name, outcome] += 1
                found[name, "values compared"] += count
                if outcome != "agree":
                    print(
                        f"{name}: {outcome}, structure {number}, set {index}: {s} {p}", flush=True
                    )
    return found


if __name__ == "__main__":
    # Compiling is nearly all the work, and no answer depends on how well it is done.
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    given = list(map(int, sys.argv[1:]))
    counted = tally(*given, *(15, 20, 0)[len(given) :])
    for (name, outcome), count in sorted(counted.items()):
        print(f"{name:12} {outcome:22} {count}")
    sys.exit(any(outcome == "WRONG IN SILENCE" for _, outcome in counted))
