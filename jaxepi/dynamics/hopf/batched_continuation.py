"""Following Hopf curves in compiled code: one far ahead, or many side by side.

The steps, and the tests that accept them, are those of `Tracer`.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.arclength import Floats, Leap, Path, Point, Tracer
from jaxepi.dynamics.continuation.curve_equations import RESIDUAL, Hopf
from jaxepi.dynamics.continuation.steps import extrapolated, judged_step, length, room_ahead
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.hopf.corrector import Equations, Plane
from jaxepi.support.threads import map_threads

# One compiled program serves a single curve and many: a call has room for so many turns of tiles.
_LANES, _TILES, _ROWS = 16, 16, 160
TOLERANCE = 1e-9  # Of the residual of a point that is kept.
# A ray has ENDED at the box's edge, or where no Hopf curve goes on, and is CLOSED at its start.
RUNNING, ENDED, CLOSED, STALLED = range(4)


class Ray(NamedTuple):
    """The head of a ray, or of many. With a `step` of zero, z is only a guess to be corrected.

    It is then corrected in the plane whose normal is `tangent`.
    """

    z: Array | np.ndarray
    tangent: Array | np.ndarray
    step: Array | np.ndarray
    origin: Array | np.ndarray
    status: Array | np.ndarray


class Turn(NamedTuple):
    """What each turn of each ray gave. It is a point of the curve only where it is `accepted`."""

    z: np.ndarray
    tangent: np.ndarray
    accepted: np.ndarray
    others: np.ndarray  # Unstable roots besides the pair, or −1 if that could not be told.
    residual: np.ndarray
    states: np.ndarray


def _turn(equations: Equations, longest: Array, ray: Ray) -> tuple[Ray, Array]:
    (system, _, _), weights = equations.plane, equations.plane.weights
    z, heading, first = ray.z, ray.tangent, ray.step == 0
    room = room_ahead(z, heading, 2, jnp)
    nearest = jnp.minimum(*room)
    lands = ~first & (nearest <= 1.2 * ray.step)
    reach = jnp.where(lands, nearest, ray.step)
    edge = jnp.concatenate([np.zeros(len(z) - 2), jnp.sign(heading[-2:]) * (room == nearest)])
    guess = jnp.where(first, z, extrapolated(z, heading, reach, reach, weights, jnp))
    normal = jnp.where(lands, edge, weights**2 * heading)
    new, tangent, converged = equations.correct(guess, normal, jnp.abs(reach * heading), first)
    residual, others, states = equations.check(new)
    fits, onward = judged_step((z, heading), (new, tangent), weights, 2, longest)
    accepted = (ray.status == RUNNING) & converged & (fits | first) & (residual < TOLERANCE)
    chord, home = new - z, ray.origin - z
    share = (chord * home * weights**2).sum() / length(chord, weights) ** 2
    aside = length(share * chord - home, weights) / length(chord, weights)
    closed = ~first & (share > 1e-6) & (share <= 1 + 1e-6) & (aside < 0.1)
    still = jnp.abs(jnp.concatenate([heading[-2:], tangent[-2:]])).max() < 1e-7
    goes_on = (new[-3] > 0) & system.allows(states[: len(system.nonnegative)]) & ~still
    goes_on &= jnp.minimum(*room_ahead(new, tangent, 2, jnp)) > 1e-11
    step = jnp.where(accepted, jnp.where(first, longest, jnp.minimum(onward, longest)), 0.4 * reach)
    # The edge itself is often degenerate, as a rate of zero is.
    refused = jnp.where(~first & (nearest < 1e-4), ENDED, (step <= 1e-7 * longest) * STALLED)
    status = jnp.where(accepted, jnp.where(closed, CLOSED, ~goes_on * ENDED), refused)
    moved = Ray(
        z=jnp.where(accepted, new, z),
        tangent=jnp.where(accepted, tangent, heading),
        step=step,
        origin=jnp.where(first, new, ray.origin),
        status=jnp.where(ray.status == RUNNING, status, ray.status),
    )
    return moved, jnp.concatenate([new, tangent, jnp.stack([accepted, others, residual]), states])


def _packed(parts: Iterable[Any], xp: Any = np) -> Any:
    """Arrays with the same first axis as one table, which is quicker to hand over than many."""
    return xp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=float)


def _unpacked(table: Any, shapes: Iterable[tuple[int, ...]]) -> list[Any]:
    parts, start = [], 0
    for shape in shapes:
        part = table[..., start : (start := start + math.prod(shape))]
        parts.append(part.reshape(*table.shape[:-1], *shape))
    return parts


def _ray_shapes(plane: Plane) -> list[tuple[int, ...]]:
    point = (len(plane.weights),)
    return [point, point, (), point, ()]


@functools.lru_cache(maxsize=64)
def _program(plane: Plane, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Callable:
    """It takes `used` tiles of rays in turn, and gives each `turns` rows of its output."""
    names, width = dict(shapes), 2 * len(plane.weights) + 3 + len(plane.system.names)

    def turn(scales: Array, longest: Array, params: Params, ray: Ray) -> tuple[Ray, Array]:
        return _turn(Equations(plane, scales, params), longest, ray)

    def follow(settings: Array, heads: Array, values: Array) -> tuple[Array, Array]:
        each = jax.vmap(plane.system.for_batches(turn), (None, None, 0, 0))
        scales, longest, (turns, used) = (
            settings[:6].reshape(3, 2),
            settings[6],
            settings[7:].astype(int),
        )

        def tile(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            params = dict(zip(names, _unpacked(values[at], names.values()), strict=True))

            def advance(state: tuple[Array, Ray, Array]) -> tuple[Array, Ray, Array]:
                index, rays, rows = state
                rays, row = each(scales, longest, params, rays)
                return index + 1, rays, lax.dynamic_update_index_in_dim(rows, row, index, 0)

            _, rays, rows = lax.while_loop(
                lambda state: (state[0] < (at + 1) * turns) & (state[1].status == RUNNING).any(),
                advance,
                (at * turns, Ray(*_unpacked(state[0][at], _ray_shapes(plane))), state[1]),
            )
            return lax.dynamic_update_index_in_dim(state[0], _packed(rays, jnp), at, 0), rows

        return lax.fori_loop(0, used, tile, (heads, jnp.zeros((_ROWS, heads.shape[1], width))))

    return jax.jit(follow)


class Follower(NamedTuple):
    """Moves rays through a box, in steps no longer than `longest`."""

    box: Box
    plane: Plane
    longest: float

    def __call__(self, params: dict[str, np.ndarray], rays: Ray, turns: int) -> tuple[Ray, Turn]:
        """`params` have a row for each ray. The axes of the turns are the ray, then the turn."""
        program = _program(self.plane, tuple((name, v.shape[1:]) for name, v in params.items()))
        tables, lanes = (
            (_packed(rays), _packed(params.values())),
            _LANES if self.plane.system.written_out else 1,
        )
        count, each = len(rays.z), lanes * min(_TILES, _ROWS // turns)

        def batch(first: int) -> tuple[np.ndarray, np.ndarray]:
            size = min(each, count - first)
            rows = first + np.minimum(np.arange(_TILES * lanes), size - 1).reshape(_TILES, lanes)
            used = -(-size // lanes)
            settings = np.append(self.box.scales, [self.longest, turns, used])
            heads, found = map(np.asarray, program(settings, *(table[rows] for table in tables)))
            found = found[: used * turns].reshape(used, turns, lanes, -1).swapaxes(1, 2)
            return heads.reshape(rows.size, -1)[:size], found.reshape(used * lanes, turns, -1)[
                :size
            ]

        parts = [batch(0), *(map_threads(batch, range(each, count, each)) if count > each else ())]
        heads, found = (
            np.concatenate(part) if part[1:] else part[0] for part in zip(*parts, strict=True)
        )
        shapes = _ray_shapes(self.plane)
        z, tangent, accepted, *rest = _unpacked(
            found, [*shapes[:2], (), (), (), (len(self.plane.system.names),)]
        )
        return Ray(*_unpacked(heads, shapes)), Turn(z, tangent, accepted > 0, *rest)


def guesses(z: np.ndarray, normal: np.ndarray) -> Ray:
    return Ray(z, normal, np.zeros(len(z)), z, np.full(len(z), RUNNING))


class CompiledTracer(Tracer):
    """A `Tracer` of a small system. Whatever the compiled steps cannot do, its own take over."""

    def __init__(self, problem: Hopf, longest: float, box: Box) -> None:
        super().__init__(problem, longest)
        self._follow = Follower(box, Plane(box.system, problem.pivot, box.names), longest)

    def _move(self, rays: Ray, turns: int) -> tuple[Ray, Turn]:
        fixed, rows = self._follow.box.fixed, np.zeros(len(rays.z), int)
        return self._follow(
            {name: np.asarray(v)[None][rows] for name, v in fixed.items()}, rays, turns
        )

    def _newton(self, z: np.ndarray, normal: np.ndarray, floor: Floats, iterations: int) -> tuple:
        headings = np.broadcast_to(normal / np.where(self.weights > 0, self.weights**2, 1), z.shape)
        if not headings[:, self.weights == 0].any():
            found = self._move(guesses(z, headings), 1)[1]
            if found.accepted.all():
                return found.z[:, 0], found.tangent[:, 0], found.accepted[:, 0]
        return super()._newton(z, normal, floor, iterations)

    def curve_through(self, guess: np.ndarray, normal: np.ndarray) -> Path:
        """`normal` must be the axis of a position."""
        found = self._move(guesses(np.array([guess, guess]), np.array([normal, -normal])), _ROWS)[1]
        if found.accepted[:, 0].all():
            z, tangent = found.z[found.accepted], found.tangent[found.accepted]
            points, count = Point(z, tangent, self.problem.observe(z)), found.accepted[0].sum()
            # The observation solves for the mode anew, and so checks each point by other means.
            if not (points.seen[:, RESIDUAL] > 1e-6).any():
                runs = points.at(slice(1, count)), points.at(slice(count + 1, None))
                leaps = (Leap(run, self.longest) if len(run.z) else None for run in runs)
                return self.curve(points.at(0), *leaps)
        return super().curve_through(guess, normal)
