"""Gradients of random models, in both modes, against differences of an independent solve.

    python benchmarks/gradients.py [MODELS] [SEED]

The rates are random expressions from the whole grammar. The reference reads their text as Python
and solves by SciPy, with no knowledge of where they jump. It measures agreement, not time, and
exits 1 if any answer is wrong, or is missing where the reference has one.
"""

import bisect
import os
import re
import sys
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je

type Values = dict[str, float]

TIMES = np.linspace(0.0, 60.0, 19)
# Of the largest change that a parameter makes at any time.
AGREEMENT = 2e-4
# Each has no sign, and is a form for others like it (+), or for any (?).
UNSIGNED = (
    "({+} + {+})",
    "({+} * {+})",
    "({+} / (0.5 + {+}))",
    "({?})^2",
    "({+})^0.7",
    "({+})^(0.6 + a / 4)",
    "sqrt({+})",
    "exp(-{+})",
    "log(1 + {+})",
    "abs({?})",
    "min({+}, {+})",
    "max({?}, 0)",
    "(1 + sin({?}))",
    "(1 + cos({?}))",
    "(1 + tanh({?}))",
    "(1 + swing * sin(2 * pi * t / 7))",
    "(1 / (1 + exp(-2000 * {?})))",
    "(1 / (1 + (b / {+})^3))",
    "after(20 * c)",
    "mod(t / 9, b)",
    "mod({+}, c)",
    "between(t / 25, a / 2, 1 + b)",
    "between({+}, b, 4 * c)",
    "between(M / 0.03, a, 99)",
    "contacts({+})",
)
SIGNED = ("({+} - {+})", "({+} - c)", "(-{+} + a)")
LEAVES = ("a", "b", "c", "(20 * a * I)", "(20 * b * M)", "(c * M / 0.03)", "S", "(t / 40)")
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "pi")}
FUNCTIONS |= {
    "mod": lambda x, length: x % length,
    "between": lambda x, low, high: float(low <= x < high),
    "contacts": lambda x: x,
}


class Case(NamedTuple):
    """An SIRS model whose contacts fall by `caution`, and whose people take `shelter` in R."""

    caution: str
    shelter: str
    kernel: str
    message: str
    params: Values
    longest_step: float = 1.0  # Of the reference, in days.

    def rates(self) -> dict[str, str]:
        return {
            "infection": f"beta * S * I * (0.5 + 0.5 / (1 + {self.caution}))",
            "shelter": f"0.01 * S * tanh({self.shelter})",
            "recovery": "0.1 * I",
            "waning": "0.03 * R / (1 + M)",
        }


def expression(rng: np.random.Generator, depth: int, form: str | None = None) -> str:
    def part(hole: re.Match) -> str:
        if hole[0] == "{?}":
            return expression(rng, depth, rng.choice(SIGNED))
        return expression(rng, depth - 1) if depth and rng.random() < 0.7 else rng.choice(LEAVES)

    return re.sub(r"\{[+?]\}", part, form or rng.choice(UNSIGNED))


def random_case(number: int, seed: int) -> Case:
    """The forms take turns at the top of an expression, so that a run of 13 has them all."""
    rng = np.random.default_rng([seed, number])
    forms = [UNSIGNED[(2 * number + turn + seed) % len(UNSIGNED)] for turn in range(2)]
    caution, shelter = (expression(rng, 2, form) for form in rng.permutation(forms))
    kernel = rng.choice(["exponential", "fixed"], p=[0.7, 0.3])
    params = dict(zip("abc", rng.uniform(0.5, 1.5, 3), strict=True))
    params |= {"beta": rng.uniform(0.35, 0.5), "I0": 10 ** rng.uniform(-3.5, -2), "swing": 0.0}
    params |= {"delay": rng.uniform(5, 15)} if kernel == "fixed" else {"epsilon": 0.15}
    case = Case(caution, shelter, str(kernel), str(rng.choice(["I", "5 * infection"])), params)
    read = {"I0", "delay", "epsilon", *re.findall(r"\w+", " ".join(case.rates().values()))}
    return case._replace(params={name: float(x) for name, x in params.items() if name in read})


class Crawls(Exception):
    """The reference cannot get on, as along a threshold."""


def reference(case: Case, params: Values) -> np.ndarray:
    """S, I and the incidence at each time after the first."""
    texts = case.rates() | {"message": case.message}
    code = {name: compile(text.replace("^", "**"), name, "eval") for name, text in texts.items()}
    params = {name: np.float64(x) for name, x in params.items()}  # These may divide by zero.
    lag, starts, pieces, calls = params.get("delay"), [], [], Counter[str]()

    def flows(t: float, y: np.ndarray) -> Values:
        S, I, R, M = np.maximum(y[:4], 0.0)
        if lag:
            piece = pieces[max(bisect.bisect(starts, t - lag) - 1, 0)] if pieces else None
            M = flows(t - lag, piece(t - lag))["message"] if piece and t >= lag else np.float64(0)
        names = params | FUNCTIONS | {"t": t, "S": S, "I": I, "R": R, "M": M}
        names["after"] = lambda day: float(t >= day)
        for name, each in code.items():
            names[name] = eval(each, names)
        return names

    def field(t: float, y: np.ndarray) -> list[float]:
        calls["field"] += 1
        if calls["field"] > 150_000:
            raise Crawls
        f = flows(t, y)
        return [
            f["waning"] - f["infection"] - f["shelter"],
            f["infection"] - f["recovery"],
            f["recovery"] + f["shelter"] - f["waning"],
            params.get("epsilon", 0.0) * (f["message"] - y[3]),
            f["infection"],
        ]

    y = [1 - params["I0"], params["I0"], 0.0, 0.0, 0.0]
    for start in np.arange(0.0, TIMES[-1], lag or TIMES[-1]):
        span = (start, min(start + (lag or np.inf), TIMES[-1]))
        with np.errstate(all="ignore"):
            run = solve_ivp(
                field,
                span,
                y,
                "DOP853",
                rtol=1e-12,
                atol=1e-14,
                max_step=case.longest_step,
                dense_output=True,
            )
        if not run.success:
            raise Crawls
        starts.append(start)
        pieces.append(run.sol)
        y = run.y[:, -1]
    S, I, *_, total = np.array([pieces[bisect.bisect(starts, t) - 1](t) for t in TIMES]).T
    return np.concatenate([S[1:], I[1:], np.diff(total)])


def difference(case: Case, name: str, share: float) -> np.ndarray:
    step = share * (case.params[name] or 1.0)
    up, down = (case.params | {name: case.params[name] + x} for x in (step, -step))
    return (reference(case, up) - reference(case, down)) / (2 * step)


def declare(case: Case) -> Callable[[Values, np.ndarray], jax.Array]:
    ends = {"infection": "SI", "shelter": "SR", "recovery": "IR", "waning": "RS"}
    flows = [je.Flow(name, *ends[name], rate) for name, rate in case.rates().items()]
    model = je.from_flows(list("SIR"), flows, message=case.message, kernel=case.kernel)

    def answer(params: Values, ts: np.ndarray) -> jax.Array:
        run = je.simulate(model, params, ts)
        return jax.numpy.concatenate([run["S"][1:], run["I"][1:], run["incidence"]])

    return answer


def verdicts(case: Case, rng: np.random.Generator) -> list[tuple[str, str]]:
    answer = declare(case)
    try:
        right = reference(case, case.params)
        slopes = {name: difference(case, name, 1e-5) for name in case.params}
    except Crawls:
        right = None
    try:
        value = answer(case.params, TIMES)
    except je.ConvergenceError as error:
        said = right is None and "chatters" in str(error)
        return [("value", "both find chatter" if said else "WRONG: failed")]
    if right is None:
        return [("value", "no reference")]
    agrees = np.allclose(value, right, 1e-5, 1e-9)
    if not agrees and case.longest_step == 1:  # The reference may have stepped over a brief pulse.
        return verdicts(case._replace(longest_step=0.02), rng)
    found = [("value", "agree" if agrees else "WRONG")]
    weights = rng.normal(size=len(right))
    forward = jax.jacfwd(answer)(case.params, TIMES)
    # With the times, so many numbers move that the steps are recorded and undone.
    back, _ = jax.grad(lambda *given: answer(*given) @ weights, (0, 1))(case.params, TIMES)
    for name, slope in slopes.items():
        allowed = AGREEMENT * np.abs(slope).max() + 1e-7 / (case.params[name] or 1.0)
        errors = {
            "forward": np.abs(forward[name] - slope).max(),
            "reverse": abs(back[name] - slope @ weights) / np.linalg.norm(weights),
        }
        for mode, error in errors.items():
            if error <= allowed:
                found.append((mode, "agree"))
            elif error < 3 * np.abs(difference(case, name, 4e-5) - slope).max():
                found.append((mode, "no reference"))  # Differences of two sizes disagree as much.
            else:
                found.append((mode, f"WRONG in {name} by {error / allowed:.2g}"))
    return found


def tally(numbers: range, seed: int) -> Counter:
    """How often each question had each verdict. Any other than agreement is printed."""
    found: Counter = Counter()
    for number in numbers:
        case = random_case(number, seed)
        own = verdicts(case, np.random.default_rng([seed, number, 1]))
        found.update((question, outcome.split(" in ")[0]) for question, outcome in own)
        if odd := [each for each in own if each[1] != "agree"]:
            print(f"model {number}: {odd}: {case}", flush=True)
    return found


if __name__ == "__main__":
    # Compiling is nearly all the work, and no answer depends on how well it is done.
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    given = list(map(int, sys.argv[1:]))
    count, seed = *given, *(26, 0)[len(given) :]
    counted = tally(range(count), seed)
    for (name, outcome), number in sorted(counted.items()):
        print(f"{name:8} {outcome:20} {number}")
    sys.exit(any(outcome.startswith("WRONG") for _, outcome in counted))
