"""The gradient for 1,000 parameters, beside ten solves and beside diffrax's own adjoint.

An SIRS epidemic runs for 1,000 days, and the loss is the Poisson deviance of its daily incidence
from a level. The parameters are the weights of a neural response to M, or a transmission rate for
each day. Each gradient comes with its loss, and is checked along a random direction against forward
mode and a central difference. diffrax has the same method, tolerance and logarithm of prevalence.
"""

import json
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import in_turn, timed

import jaxepi as je

DAYS, SIZE, TOLERANCE, ROUNDS = np.arange(1001.0), 1000, 1e-8, 31
BETA, GAMMA, OMEGA, EPSILON, SEED = 0.4, 1 / 7, 0.01, 0.04, 1e-4
RNG = np.random.default_rng(0)


def network(t: Array, M: Array, w: Array) -> Array:
    """333 hidden units, and a bias for the output."""
    slopes, biases, heights = w[:-1].reshape(3, -1)
    hidden = jnp.tanh(30 * M * (1 + slopes) + biases)
    return BETA * jax.nn.sigmoid(2 + w[-1] - 4 * (hidden * (1 + heights)).mean())


def daily(t: Array, M: Array, w: Array) -> Array:
    return BETA * jnp.exp(w[t.astype(int)]) / (1 + 50 * M)


def deviance(incidence: Array) -> Array:
    return (1e3 * incidence - jnp.log(1e3 * incidence) - 1).sum()


def our_loss(contact: Callable, tolerance: float = TOLERANCE) -> Callable:
    def new(t: Array, y: Array, p: dict) -> Array:
        return contact(t, y[2], p["w"]) * y[0] * y[1]

    def field(t: Array, y: Array, p: dict) -> list[Array]:
        S, I, M = y
        return [OMEGA * (1 - S - I) - new(t, y, p), new(t, y, p) - GAMMA * I, EPSILON * (I - M)]

    model = je.Model(field, ["S", "I", "M"], new_infections=new)
    return lambda w: deviance(
        je.simulate(model, {"w": w, "I0": SEED}, DAYS, tolerance=tolerance)["incidence"]
    )


def diffrax_loss(w: Array) -> Array:
    def field(t: Any, y: Array, w: Array) -> Array:
        S, I, M = y[0], jnp.exp(y[1]), y[2]
        force = network(t, M, w) * S
        return jnp.array(
            [OMEGA * (1 - S - I) - force * I, force - GAMMA, EPSILON * (I - M), force * I]
        )

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        DAYS[-1],
        1.0,
        jnp.array([1 - SEED, np.log(SEED), 0, 0]),
        w,
        saveat=diffrax.SaveAt(ts=DAYS),
        stepsize_controller=diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE * SEED),
    )
    return deviance(jnp.diff(solution.ys[:, 3]))


def compiled(function: Callable, w: np.ndarray) -> tuple[Callable, float]:
    """A call that waits for its result, and the time of the first."""
    jitted = jax.jit(function)

    def call(at: np.ndarray = w) -> Any:
        return jax.block_until_ready(jitted(at))

    return call, timed(call)[0]


def rows_of(work: str, contact: Callable, peer_loss: Callable | None) -> list[dict]:
    w, direction = 0.2 * RNG.standard_normal((2, SIZE))
    loss = our_loss(contact)
    solve, _ = compiled(loss, w)
    gradient, first = compiled(jax.value_and_grad(loss), w)
    found = gradient()[1]
    forward = jax.jit(lambda w: jax.jvp(loss, (w,), (direction,))[1])(w)
    central = (solve(w + 1e-3 * direction) - solve(w - 1e-3 * direction)) / 2e-3
    errors = [abs(found @ direction / other - 1) for other in (forward, central)]
    if not (errors[0] < 1e-8 and errors[1] < 1e-3):
        raise RuntimeError(f"The gradient is wrong, by {errors[0]:.1e} and {errors[1]:.1e}.")
    seconds, one = in_turn(gradient, solve, ROUNDS)
    ours = {"work": work, "ours_seconds": seconds, "ours_compile_seconds": first - seconds}
    rows = [
        ours
        | {"peer": "ten solves", "target": 1, "peer_seconds": 10 * one, "ratio": 10 * one / seconds}
        | {
            "accuracy": f"costs {seconds / one:.1f} solves; within {errors[0]:.0e} of forward mode "
            f"and {errors[1]:.0e} of a difference"
        }
    ]
    if peer_loss:
        peer, peer_first = compiled(jax.value_and_grad(peer_loss), w)
        exact = jax.jit(jax.grad(our_loss(contact, 1e-12)))(w)
        errors = [
            np.linalg.norm(each - exact) / np.linalg.norm(exact) for each in (found, peer()[1])
        ]
        seconds, peer_seconds = in_turn(gradient, peer, ROUNDS)
        rows.append(
            ours
            | {"peer": "diffrax's adjoint", "ours_seconds": seconds, "peer_seconds": peer_seconds}
            | {"peer_compile_seconds": peer_first - peer_seconds, "ratio": peer_seconds / seconds}
            | {"accuracy": f"error {errors[0]:.0e}; diffrax {errors[1]:.0e}"}
        )
    return rows


def run() -> list[dict]:
    return [
        *rows_of("Gradient for 1,000 weights of a network", network, diffrax_loss),
        *rows_of("Gradient for 1,000 daily rates", daily, None),
    ]


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
