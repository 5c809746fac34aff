"""The diffrax solvers in use, those that a user may pass, and a wrapper that makes them fast."""

import dataclasses
import typing
from collections.abc import Iterable, Sequence

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxepi.compat.tableaus import dopri8_interpolant, tableau
from jaxepi.custom_types import PyTree, Scalar
from jaxepi.errors import InputError
from jaxepi.solve.implicit import Implicit
from jaxepi.solve.runge_kutta import AbstractRungeKutta


def _combine(weights: Iterable[float], slopes: Sequence[Array]) -> PyTree:
    terms = [float(w) * slope for w, slope in zip(weights, slopes, strict=False) if w]
    return sum(terms[1:], terms[0])


class _Quartic:
    """Tsit5's interpolant, with no matrix product.

    XLA compiles a loop into one kernel only if it holds no library call. diffrax's form becomes
    such a call when a step's end carries a derivative, as it does for a date or a delay, and the
    gradient then takes ten times as long.
    """

    # The coefficients of θ⁴ in Tsitouras, Comput. Math. Appl. 62:770 (2011). The values and slopes
    # at the two ends fix the rest.
    _HIGHEST = (
        *(-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902),
        *(47.37952196281928, -34.87065786149661, 2.5),
    )

    def __init__(self, *, t0: Array, t1: Array, y0: Array, y1: Array, k: Array) -> None:
        self.t0, self.y0 = t0, y0
        self.length = t1 - t0 + (t1 == t0)
        rise, bulge = y1 - y0, _combine(self._HIGHEST, list(k))
        self.terms = (
            k[0],
            3 * rise - 2 * k[0] - k[-1] + bulge,
            k[0] + k[-1] - 2 * (rise + bulge),
            bulge,
        )

    def evaluate(self, t: Array) -> Array:
        share, (first, second, third, fourth) = (t - self.t0) / self.length, self.terms
        return self.y0 + share * (first + share * (second + share * (third + share * fourth)))


class _Dopri8Polynomial:
    """Dopri8's interpolant, likewise with no matrix product."""

    def __init__(self, *, t0: Array, t1: Array, y0: Array, y1: Array, k: Array) -> None:
        self.t0, self.y0, self.k = t0, y0, k
        self.length = t1 - t0 + (t1 == t0)

    def evaluate(self, t: Array) -> Array:
        share, rise = (t - self.t0) / self.length, 0.0
        for weights in typing.cast(Iterable, dopri8_interpolant()):
            rise = share * (rise + _combine(weights, list(self.k)))
        return self.y0 + rise


class Unrolled(AbstractRungeKutta):
    """An explicit first-same-as-last Runge–Kutta solver of diffrax, with its stages written out.

    diffrax loops over the stages through a buffer, which costs twice the arithmetic of a model
    with four states.
    """

    method: diffrax.Tsit5 | diffrax.Dopri8

    @property
    def interpolation_cls(self) -> PyTree:  # type: ignore[override]
        return _Quartic if isinstance(self.method, diffrax.Tsit5) else _Dopri8Polynomial

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple:
        tableau, dt = self.tableau, t1 - t0
        slopes = [solver_state if made_jump is False else terms.vf(t0, y0, args)]
        for weights, node in zip(tableau.lower, tableau.nodes, strict=True):
            y1 = y0 + dt * _combine(weights, slopes)
            slopes.append(terms.vf(t0 + float(node) * dt, y1, args))
        error = dt * _combine(tableau.error_weights, slopes)
        dense = {"y0": y0, "y1": y1, "k": dt * jnp.stack(slopes)}
        return y1, error, dense, slopes[-1], diffrax.RESULTS.successful


# `Implicit` solves its own stages. This only makes equal methods equal, so that they compile once.
_UNUSED = diffrax.VeryChord(rtol=1.0, atol=1.0)
_REMEDY = (
    "Pass solver=diffrax.Tsit5(), or diffrax.Kvaerno5() if the model is stiff, or leave it out."
)


def explicit(tolerance: float, days: float, smooth: bool) -> diffrax.AbstractSolver:
    """Order 8 for long, tight runs, unless jumps or a delay keep the steps short anyway.

    On a short run it is no gain: it compiles more slowly, and is less accurate between its steps.
    """
    return _HIGH_ORDER if smooth and tolerance <= 1e-8 and days >= 3650 else EXPLICIT


def usable(solver: diffrax.AbstractSolver, tolerance: float) -> diffrax.AbstractSolver:
    """A user's solver in the form that the stepping loop can differentiate, or an error."""
    if isinstance(solver, Unrolled | Implicit):
        return solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver = {solver!r} is not a diffrax solver. {_REMEDY}")
    if isinstance(solver, diffrax.Tsit5) and tableau(type(solver)):
        return Unrolled(type(solver)())
    if isinstance(solver, diffrax.Dopri8) and dopri8_interpolant() is not None:
        return Unrolled(diffrax.Dopri8())
    esdirk = diffrax.Kvaerno3 | diffrax.Kvaerno4 | diffrax.Kvaerno5
    if isinstance(solver, esdirk) and tableau(type(solver)):
        return Implicit(type(solver)(root_finder=_UNUSED))
    name = type(solver).__name__
    inner: PyTree = solver.solver if isinstance(solver, diffrax.HalfSolver) else solver
    if inner.term_structure is not diffrax.AbstractTerm:
        raise InputError(
            f"The solver {type(inner).__name__} is for equations with noise or in several parts, "
            f"and a model is one ordinary equation. {_REMEDY}"
        )
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"The solver {name} has no estimate of its error. {_REMEDY}")
    if inner is not solver and not isinstance(inner, diffrax.Euler | diffrax.AbstractERK):
        raise InputError(f"{name} can wrap an explicit Runge–Kutta solver only. {_REMEDY}")
    if isinstance(inner, diffrax.AbstractRungeKutta):
        # Its default loop over the stages has no forward derivative.
        inner = dataclasses.replace(inner, scan_kind="lax")
    if isinstance(inner, diffrax.AbstractImplicitSolver):
        finder = diffrax.VeryChord(rtol=tolerance, atol=tolerance * 1e-6)
        inner = eqx.tree_at(lambda each: each.root_finder, inner, finder)
    return diffrax.HalfSolver(inner) if isinstance(solver, diffrax.HalfSolver) else inner


EXPLICIT: PyTree = usable(diffrax.Tsit5(), 1e-8)
_HIGH_ORDER, IMPLICIT = (usable(method(), 1e-8) for method in (diffrax.Dopri8, diffrax.Kvaerno5))


def effort(solver: diffrax.AbstractSolver, tolerance: Scalar) -> Scalar:
    """About how many steps the solver takes for each one of the default solver."""
    order = float(solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 1)
    return tolerance ** min(1 / 5 - 1 / order, 0.0)
