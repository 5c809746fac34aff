"""The fields whose periodic orbits are followed: a model's own, and one deformed for a search."""

import copy

import numpy as np

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.continuation.normal_form import characteristic
from jaxepi.dynamics.cycles.mesh import (
    DEGREE,
    FEWEST_INTERVALS,
    Orbit,
    adapted_mesh,
)
from jaxepi.dynamics.equilibria.derivatives import Linear
from jaxepi.dynamics.equilibria.newton import solve_each
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.seasons import MOST_JUMPS, jump_phases
from jaxepi.dynamics.equilibria.spectrum import oscillates, spectra
from jaxepi.errors import InputError
from jaxepi.models.model import Model

_MOST_STATES = 64
_LONGEST_TURN = 1.5  # Of a mode that does not die away, in one interval: in radians or e-folds.


def require_few_states(box: Box, remedy: str) -> None:
    if box.system.size > _MOST_STATES:
        raise InputError(f"Cycles are solved for in at most {_MOST_STATES} states. {remedy}")


def require_fixed_dates(model: Model, params: Params, name: str, value: Numbers) -> None:
    before, after = (jump_phases(model, each) for each in (params, {**params, name: value}))
    if not np.allclose(before, after, rtol=0, atol=1e-10):
        raise InputError(
            f"{name} moves the dates on which the season jumps or peaks, and cycles are not "
            "followed along such a parameter. Find them at each value, with cycles."
        )


def _dates(box: Box) -> np.ndarray:
    """The phases at which a season jumps, which must be the same all over the box."""
    model, (params, others) = (
        box.system.model,
        (box.params(np.full(len(box.names), u)) for u in (0.5, 0.87)),
    )
    if (dates := np.asarray(jump_phases(model, params)))[-1] < 1:
        raise InputError(f"The rates jump over {MOST_JUMPS} times in a period. Smooth the season.")
    for name in box.names:
        require_fixed_dates(model, params, name, others[name])
    return dates[np.diff(dates, append=1.0) > 1e-9]


class Field:
    """A model's field over the positions of a box, of which there are always two."""

    def __init__(self, box: Box, plain: bool = False) -> None:
        self.box, count = box, len(box.names)
        self.chart = box.chart(np.zeros(count), *np.eye(count), plain=plain)
        self.system, self.logs = self.chart.system, self.chart.system.logs
        self.system.refuse_tiring("The search for cycles")
        self.season = None if self.system.autonomous else float(self.system.model.period)
        self.dates = _dates(box) if self.season else np.zeros(0)
        if self.season:
            self._require_periodic(self.season)

    def _through_season(self, u: np.ndarray, turns: int = 0) -> np.ndarray:
        """The rates at one state, over one period."""
        model, size = self.system.model, self.system.size
        total = float(abs(np.asarray(model.start(self.box.fixed))).sum()) or 1.0
        x, shares = np.linspace(0.1, 0.2, size) * total / size, (np.arange(61) + 0.37) / 61
        shares = np.append(shares, (self.dates + np.append(0, self.dates)[:-1]) / 2)
        x = np.tile(np.where(self.logs, np.log(x), x), (len(shares), 1))
        return self.rates(x, model.period * (shares + turns), u)[..., 0]

    def swings(self, u: np.ndarray) -> bool:
        """Whether the season has any strength at u."""
        rates = self._through_season(u)
        return bool((np.ptp(rates, axis=0) > 1e-7 * abs(rates).max(axis=0)).any())

    def _require_periodic(self, period: float) -> None:
        model, params = self.system.model, self.box.fixed
        now, *later = (self._through_season(np.full(2, 0.5), turns) for turns in (0, 1, 2, 7, 101))
        once = model.jump_times(params) if model.policy else None
        if (once is not None and len(once)) or (abs(later - now) > 1e-8 * abs(now).max(0)).any():
            raise InputError(
                f"This model changes with time, but does not repeat every {period:g}, so it has "
                "neither equilibria nor cycles. Remove any policy or pulse that comes only once, "
                "and give the model the period of its season."
            )

    def rates(self, x: np.ndarray, t: np.ndarray, u: np.ndarray, back: bool = False) -> np.ndarray:
        return self.chart.timed(x, t, u, back)

    def lag(self, u: np.ndarray) -> np.ndarray:
        assert self.system.model.delay
        return self.chart.values(u)[:, self.chart.names.index(self.system.model.delay.lag)]

    def place(self, u: np.ndarray) -> np.ndarray:
        """The position in the box."""
        return u[: len(self.box.names)]

    def turns(self, orbit: Orbit) -> int:
        """How many seasons the orbit lasts; 1 if there are none."""
        return round(orbit.period / self.season) if self.season else 1

    def period(self, orbit: Orbit) -> float:
        return self.turns(orbit) * self.season if self.season else float(orbit.period)

    def remeshed(self, orbit: Orbit, tolerance: float, depth: float = 1e-3) -> Orbit:
        """On a mesh whose `roughness` is about `tolerance`, and that resolves the multipliers."""
        own, turns = len(self.system.kept), self.turns(orbit)
        times = orbit.period * (orbit.mesh[1:] - 1e-12)
        jacobians = self.rates(orbit.x[:, -1], times, orbit.u)[:, :own, 1 : own + 1]
        roots = np.linalg.eigvals(np.nan_to_num(jacobians))
        lasting = (abs(roots) * (roots.real > -abs(roots.imag))).max(axis=1)
        density = (orbit.roughness(self.logs, depth) / tolerance) ** (1 / DEGREE)
        density = np.maximum(density / np.diff(orbit.mesh), orbit.period * lasting / _LONGEST_TURN)
        pins = (self.dates + np.arange(turns)[:, None]).ravel() / turns
        pins = np.union1d(pins, np.arange(1, turns if len(pins) else 0) / turns)
        return orbit.on(adapted_mesh(orbit.mesh, np.maximum(density, FEWEST_INTERVALS), pins))

    def steady(self, x: np.ndarray, u: np.ndarray) -> Linear:
        rates = self.rates(x[None], np.zeros(1), u)
        lag = self.lag(u)[:1] if self.system.model.delay else None
        return Linear(rates[..., 0], rates[..., 1:], lag, None, x[None])

    def rest(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The equilibrium close to x, and its roots."""
        for _ in range(12):
            linear, sizes = self.steady(x, u), self.system.magnitude(x) + 1e-300
            jacobian = linear.jacobian[..., :-2]
            step = solve_each(jacobian, linear.value[..., None], sizes[None])[0, :, 0]
            x = x - step
            if (abs(step) <= 1e-11 * sizes).all():
                return x, self.roots(x, u)
        return None

    def roots(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        linear = self.steady(x, u)
        roots = spectra(linear.jacobian[..., :-2], linear.lag)[0][0]
        return roots[np.isfinite(roots)]

    def mode(self, x: np.ndarray, u: np.ndarray, root: complex) -> np.ndarray:
        """That of a root of the equilibrium x."""
        sizes = np.where(self.system.magnitude(x) > 0, self.system.magnitude(x), 1.0)
        matrix = characteristic(self.steady(x, u), np.array([root]))[0] * sizes
        matrix /= abs(matrix).max(axis=1, keepdims=True) + 1e-300
        return np.linalg.svd(matrix)[2][-1].conj() * sizes


class Uninfected(Field):
    """The field with no logarithms, in which any infection just fades."""

    def __init__(self, box: Box) -> None:
        self.plain = Field(box, plain=True)
        vars(self).update(vars(self.plain))

    def rates(self, x: np.ndarray, t: np.ndarray, u: np.ndarray, back: bool = False) -> np.ndarray:
        infected = self.system.infected
        rates = self.plain.rates(x * ~infected, t, u, back)
        rates[..., 1:-2] *= ~infected
        rates[:, infected] = -np.eye(x.shape[1], x.shape[1] + 3, 1)[infected]
        return rates


class Deformed(Field):
    """A field at fixed parameters, with two positions that make it easier to search.

    The first adds η·(x − centre), which moves the roots of the equilibrium `centre` by η. It runs
    from −`reach` to `reach`. The second is the strength of the season, from its mean to the whole.
    """

    TRUE = np.array([0.5, 1.0])  # Where it is the field itself.

    def __init__(self, field: Field, u: np.ndarray, centre: np.ndarray) -> None:
        """At first it is the mean field, with no reach."""
        vars(self).update(vars(field))
        self.field, self.u, self.centre = field, u, centre
        self.season, self.dates, self.eased = None, np.zeros(0), False
        self.reach, self.moved = 0.0, np.eye(len(centre))
        self.typical = self._typical() if field.season else {}

    def _typical(self) -> dict[float, float]:
        """One or two times, with weights, whose rates stand for the season's mean cheaply."""
        times = self.system.model.period * (np.arange(64) + 0.5) / 64
        slopes = self.field.rates(np.tile(self.centre, (len(times), 1)), times, self.u)[..., 1:-2]
        sizes = abs(slopes).max(axis=0) + 1e-300
        misses = np.nan_to_num((slopes - slopes.mean(axis=0)) / sizes).reshape(len(times), -1)
        best = abs(misses).max(axis=1).argmin()
        if abs(misses[best]).max() < 0.02:
            return {times[best]: 1.0}
        steps = misses - misses[best]
        shares = (-steps @ misses[best] / ((steps**2).sum(axis=1) + 1e-300)).clip(0, 1)
        other = abs(misses[best] + shares[:, None] * steps).max(axis=1).argmin()
        return {times[other]: shares[other], times[best]: 1 - shares[other]}

    def reaching(self, reach: float) -> "Deformed":
        """A real root within reach is left where it is, since at zero the cycles would run off."""
        new, own = copy.copy(self), len(self.system.kept)
        jacobian = self.steady(self.centre, self.TRUE).jacobian[0, :, :-2]
        if self.system.model.delay:
            jacobian = jacobian - jacobian[:, -1:] * jacobian[-1] / jacobian[-1, -1]
        sizes = self.system.magnitude(self.centre)[:own]
        sizes = np.where(sizes > 0, sizes, 1.0)
        roots, modes = np.linalg.eig(jacobian[:own, :own] * sizes / sizes[:, None])
        slow = ~oscillates(roots) & (abs(roots) < 1.5 * reach)
        held = (modes[:, slow] @ np.linalg.pinv(modes)[slow]).real
        new.reach, new.moved = reach, np.eye(len(self.centre))
        if abs(held).max() < 1e4:
            new.moved[:own, :own] -= held * sizes[:, None] / sizes
        return new

    def seasonal(self, eased: bool) -> "Deformed":
        """With the season, which is whole unless it is `eased` by the second position."""
        new = copy.copy(self)
        new.season, new.dates, new.eased = self.field.season, self.field.dates, eased
        return new

    def _mean(self, x: np.ndarray) -> np.ndarray:
        times, weights = np.array([*self.typical.items()]).T
        rates = self.field.rates(np.tile(x, (len(times), 1)), np.repeat(times, len(x)), self.u)
        return np.tensordot(weights, rates.reshape(len(times), len(x), *rates.shape[1:]), 1)

    def rates(self, x: np.ndarray, t: np.ndarray, u: np.ndarray, back: bool = False) -> np.ndarray:
        averaged = self.field.season and not self.season
        rates = self._mean(x) if averaged else self.field.rates(x, t, self.u, back)
        rates[..., -2:] = 0.0
        if self.eased:
            swing = rates - self._mean(x)
            rates[..., :-2] -= (1 - u[1]) * swing[..., :-2]
            rates[..., -1] = swing[..., 0]
        shift, slope, own = self.reach * (2 * u[0] - 1), 2 * self.reach, len(self.system.kept)
        away = np.empty((*x.shape, x.shape[1] + 1))
        away[..., 0], away[..., 1:] = (x - self.centre) @ self.moved.T, self.moved
        rates[:, :own, :-2] += shift * away[:, :own]
        rates[:, :own, -2] = slope * away[:, :own, 0]
        if self.system.model.delay:  # The signal grows by as much while it waits.
            lag = self.lag(u)[0]
            rates[:, -1, :-2] += away[:, -1]
            rates[:, -1] *= np.exp(shift * lag)
            rates[:, -1, -2] = slope * lag * rates[:, -1, 0]
            rates[:, -1, :-2] -= away[:, -1]
        return rates

    def lag(self, u: np.ndarray) -> np.ndarray:
        return self.field.lag(self.u) * [1, 0, 0]

    def place(self, u: np.ndarray) -> np.ndarray:
        return self.field.place(self.u)

    def restored(self, orbit: Orbit) -> Orbit:
        """An orbit found at `TRUE`, as one of the field itself."""
        return orbit._replace(p=np.append(orbit.p[0], self.u))
