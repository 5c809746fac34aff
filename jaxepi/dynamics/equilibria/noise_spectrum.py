"""The waves that chance and drift keep up about a stable endemic state.

The linear-noise approximation, as in Alonso, McKane & Pascual, J. R. Soc. Interface 4:575 (2007):
each event, each white noise and each drift shakes the linearised equations, which ring.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.dynamics.equilibria.prevailing import prevailing
from jaxepi.dynamics.equilibria.spectrum import oscillates, spectrum, unstable_count
from jaxepi.dynamics.equilibria.system import System, infected_people, prepare
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.models.drift import drifted
from jaxepi.models.effects.policies import idle_drifts
from jaxepi.models.groups.groups import split
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay
from jaxepi.solve.stochastic.process import drift_rates, everyone_at
from jaxepi.solve.stochastic.start import drift_values, people_in_a_unit
from jaxepi.support.tables import Rows, Tabular, apart_from

# Beyond this relative swing, prevalence is far from linear in what shakes it.
LINEAR_UP_TO = 0.4
_A_DECADE, _ABOUT_A_ROOT, _ROOTS = 40, 101, 3


class Shaken(NamedTuple):
    """The linearised equations. `slopes` has a last row for any delayed signal, and columns for
    the states, for that signal's past and for each drift."""

    slopes: Numbers
    lag: Numbers
    prevalence: Numbers  # The weight of each state in the relative change of prevalence.
    chance: Numbers  # The covariance that the events add in a day.
    noise: Numbers  # What each white noise does to each state.
    variances: Numbers
    pulls: Numbers


def shaken(system: System, params: Params, x: Array, unit: Scalar) -> Shaken:
    """About the equilibrium `x`, with `unit` people in a unit of the states."""
    model, t, reading = system.model, jnp.zeros(()), system.reading(x, params)
    y = system.expand(x, params)
    if model.declaration:
        y, model = everyone_at(model, reading, y), model.with_everyone()
    delay, size = model.delay, len(y)

    def rates(shift: Array) -> Array:
        past = {delay.name: x[-1] + shift[size]} if delay else {}
        now, own = y + shift[:size], drifted(model.drift, Overlay(params, past), shift[size + 1 :])
        signal = delay.signal(t, now, model.params_at(t, own)) if delay else 0.0
        return jnp.append(model(t, now, own), signal)

    chance, noise = jnp.zeros((size, size)), jnp.zeros((size, 0))
    if model.declaration:
        events, states = model.events(params), np.arange(size)[:, None]
        moves = 1.0 * (states == events.targets) - (states == events.sources)
        flows = moves * jnp.abs(events.rates(t, y, model.params_at(t, reading)))
        chance = flows @ moves.T / unit
        noise = flows @ events.noise_loadings(model.params_at(t, reading))
    infected = np.isin([split(state)[0] for state in model.states], infected_people(model))
    return Shaken(
        jax.jacfwd(rates)(jnp.zeros(size + 1 + len(model.drift))),
        jnp.asarray(system.lag(params) if delay else 0.0),
        infected / y[infected].sum(),
        chance,
        noise,
        *drift_rates(model, params),
    )


def _frequencies(roots: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """In radians a day: every time scale, and closely about each root that may ring."""
    roots = roots[np.isfinite(roots)]
    scales = np.concatenate([abs(roots), pulls])
    scales = scales[scales > 1e-12 * scales.max()]
    low, high = scales.min() / 100, scales.max() * 300
    parts = [np.geomspace(low, high, int(_A_DECADE * math.log10(high / low)))]
    ringing = roots[oscillates(roots) & (roots.imag > 0)]
    for root in ringing[np.argsort(abs(ringing.real / ringing.imag))[:_ROOTS]]:
        offsets = np.sinh(np.linspace(-1, 1, _ABOUT_A_ROOT) * np.arcsinh(root.imag / root.real / 2))
        parts.append(root.imag + root.real * offsets)
    return np.exp(np.unique(np.log(np.concatenate(parts)).round(10)))


def _powers(linear: Shaken, omega: np.ndarray) -> dict[str, np.ndarray]:
    """The one-sided spectral density of relative prevalence, by what causes it."""
    slopes, size = np.asarray(linear.slopes), len(linear.prevalence)
    # In Schur's form, each frequency costs one substitution and no factorisation.
    triangle, basis = scipy.linalg.schur(slopes[:size, :size], "complex")
    rows = np.stack([linear.prevalence, slopes[size, :size]]) @ basis
    solved = np.zeros((2, len(omega), size), complex)
    for at in range(size):
        known = rows[:, at, None] + solved[..., :at] @ triangle[:at, at]
        solved[..., at] = known / (1j * omega - triangle[at, at])
    direct, heard = solved @ basis.conj().T
    past, echo = slopes[:size, size], np.exp(-1j * omega * linear.lag)
    returned = (direct @ past * echo / (1 - echo * (slopes[size, size] + heard @ past)))[:, None]
    response = direct + returned * heard
    pushed = response @ slopes[:size, size + 1 :] + returned * slopes[size, size + 1 :]
    wandering = linear.variances / (omega[:, None] ** 2 + linear.pulls**2)
    return {
        "chance": 2 * (response @ linear.chance * response.conj()).sum(axis=1).real,
        "noise": 2 * (abs(response @ linear.noise) ** 2).sum(axis=1),
        "drift": 2 * (abs(pushed) ** 2 * wandering).sum(axis=1),
    }


def _peak(frequency: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """The frequency of the highest maximum away from 0, and that over its width at half height."""
    rising = np.diff(power) > 1e-12 * power[1:]
    if not (tops := 1 + np.flatnonzero(rising[:-1] & ~rising[1:])).size:
        return math.nan, math.nan
    top = tops[power[tops].argmax()]
    x, y = frequency[top - 1 : top + 2], power[top - 1 : top + 2]
    before, after = np.diff(y) / np.diff(x)
    at = (x[0] + x[1]) / 2 + (x[2] - x[0]) / 2 * before / (before - after)
    below, edges = np.flatnonzero(power < power[top] / 2), [0.0, math.inf]
    for side, outside in enumerate((below[below < top][-1:], below[below > top][:1])):
        for index in outside:
            pair = [index, index + 1 - 2 * side]
            edges[side] = np.interp(power[top] / 2, power[pair], frequency[pair])
    return float(at), float(at / (edges[1] - edges[0]))


@dataclass(frozen=True, eq=False, repr=False)
class NoiseSpectrum(Tabular):
    """How prevalence swings about a stable endemic state, as a share of its level there.

    - `period`: of the peak, in days. It is NaN if there is none, as are the next two.
    - `sharpness`: the peak's frequency over its width at half height. Above 2 or so, waves show.
    - `amplitude`: the standard deviation of the swings within a factor of 2 of that period.
    - `variation`: the standard deviation of them all; infinite if a drift is a random walk.
    - `power` at each `frequency`, in cycles a day. Its integral is the variance. `sources` splits
      it into "chance", "noise" and "drift".
    """

    period: float
    sharpness: float
    amplitude: float
    variation: float
    frequency: np.ndarray
    power: np.ndarray
    sources: dict[str, np.ndarray]
    warnings: tuple[Notice, ...]

    def _rows(self) -> Rows:
        columns = {"frequency": self.frequency, "power": self.power}
        columns |= apart_from(list(columns), self.sources)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def describe(self) -> str:
        if math.isnan(self.period):
            size = f" by {self.variation:.1%}" * math.isfinite(self.variation)
            return f"Prevalence wanders{size}, with no period of its own."
        return (
            f"Waves are kept up by {' and '.join(self.sources)}, with a period of "
            f"{self.period:.4g} days and a sharpness of {self.sharpness:.3g}. They move prevalence "
            f"by {self.amplitude:.1%} (one standard deviation)."
        )


def spectrum_of(linear: Shaken, roots: np.ndarray, notices: list[Notice]) -> NoiseSpectrum:
    omega = _frequencies(roots, np.asarray(linear.pulls))
    sources = {name: x for name, x in _powers(linear, omega).items() if x.any()}
    frequency, power = omega / (2 * np.pi), sum(sources.values(), np.zeros(len(omega)))
    peak, sharpness = _peak(frequency, power)
    # Up to each frequency. Over log frequency, the trapezium rule suits these curves.
    density = power * frequency
    steps = np.diff(np.log(frequency)) * (density[1:] + density[:-1]) / 2
    variance = np.cumsum([density[0], *steps])
    low, high = np.interp([peak / 2, peak * 2], frequency, variance)
    pushes = np.asarray(linear.slopes)[:, len(linear.prevalence) + 1 :].any(axis=0)
    walks = (pushes & (linear.variances > 0) & (linear.pulls == 0)).any()
    amplitude = math.sqrt(high - low)
    variation = math.inf if walks else math.sqrt(variance[-1] + density[-1])
    if (swing := amplitude if walks else variation) > LINEAR_UP_TO:
        message = (
            f"Prevalence would swing by {swing:.0%} of its level, which is too much for a "
            "linear approximation. The infection may die out: check with random runs."
        )
        notices = [*notices, Notice("large-swings", message)]
    numbers = (1 / peak, sharpness, amplitude, variation)
    return NoiseSpectrum(*numbers, frequency, power, sources, tuple(notices))


@jax.jit
def _at_endemic_state(system: System, params: Params, unit: Array) -> tuple:
    found, lag = prevailing(system, params), system.lag(params)
    roots = spectrum(jnp.where(jnp.isfinite(found.jacobian), found.jacobian, 0.0), lag)
    verdict = (found.converged, found.number, unstable_count(found.jacobian, lag))
    return verdict, roots, shaken(system, params, found.x, unit)


def noise_spectrum(
    model: Model, params: Params, *, population: float | None = None
) -> NoiseSpectrum:
    """The waves that chance, white noise on flows and drift keep up about a stable endemic state.

    `population` is that of `simulate_runs`. Of several endemic states, the highest is taken.
    """
    drifting, notices = drift_values(model, params)
    system, bound = prepare(model, params)
    system.require_autonomous("The spectrum")
    if not model.declaration:
        if len(notices) >= len(model.drift):
            model.with_everyone()
        message = "A bare function does not list its events, so this is the effect of drift alone."
        notices.append(Notice("chance-left-out", message))
    notices += idle_drifts(model, bound)
    unit = people_in_a_unit(model, bound, population) if model.declaration else np.ones(())
    (converged, number, unstable), roots, linear = jax.device_get(
        _at_endemic_state(system, bound | drifting, unit)
    )
    if not converged or (number and unstable < 0):
        raise ConvergenceError("The endemic state could not be found. See what `equilibria` says.")
    if not number:
        raise InputError(
            "There is no endemic state to swing about. That needs R0 above 1, and births or waning."
        )
    if unstable:
        raise InputError(
            "The endemic state is unstable, so waves need no chance to keep them up. Use `cycles`, "
            "or the sweep's measure 'persistence' to see whether they last."
        )
    return spectrum_of(linear, roots, notices)
