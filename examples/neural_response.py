"""Learn how contacts respond to information, as a small neural network, from simulated counts.

The true response has a threshold and a floor, which no built-in one has. The network is told
nothing of its shape. Its weights are array parameters, so each gradient takes a few solves' time.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxepi as je

POPULATION, DISPERSION, DAYS, WIDTH, STEPS = 1e6, 100.0, np.arange(301.0), 12, 2000
KNOWN = {"gamma": 0.2, "k": 1.0, "I0": 2e-5}
TRUTH = {"beta": 0.4, "epsilon": 0.05}
rng = np.random.default_rng(1)


def true_response(M, params=None):
    return 0.3 + 0.7 / (1 + (M / 0.01) ** 3)


def network(M, params):
    """The share of contacts kept, which is 1 with no news. M goes in as a percentage."""

    def output(x):
        hidden = jnp.tanh(params["w1"] * x + params["b1"])
        return params["w3"] @ jnp.tanh(params["w2"] @ hidden + params["b2"])

    return jnp.exp(output(100 * M) - output(0.0))


truth = je.simulate(je.SIR(response=true_response), KNOWN | TRUTH, DAYS)
means = POPULATION * np.asarray(truth["incidence"])
counts = rng.negative_binomial(DISPERSION, 1 / (1 + means / DISPERSION))
model = je.SIR(response=network)
log_likelihood = je.log_likelihood(model, counts, population=POPULATION, tolerance=1e-6)


def parameters(free):
    return KNOWN | free["weights"] | jax.tree.map(jnp.exp, free["logs"])


def loss(free):
    decay = optax.tree.norm(free["weights"], squared=True) / 2  # A standard normal prior.
    return (decay - log_likelihood(parameters(free) | {"dispersion": DISPERSION})) / len(counts)


@jax.jit
def step(free, state):
    updates, state = optimiser.update(jax.grad(loss)(free), state)
    return optax.apply_updates(free, updates), state


weights = {name: rng.normal(size=WIDTH) for name in ("w1", "b1", "b2")}
weights |= {"w2": rng.normal(size=(WIDTH, WIDTH)) / WIDTH**0.5, "w3": np.zeros(WIDTH)}
free = {"weights": weights, "logs": {"beta": np.log(0.3), "epsilon": np.log(0.15)}}
optimiser = optax.chain(
    optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
)
state = optimiser.init(free)
for _ in range(STEPS):
    free, state = step(free, state)
learned = parameters(free)

# The counts can tell nothing of levels of information that never came.
levels = np.linspace(0, float(truth["M"].max()), 100)
curve = jax.vmap(network, (0, None))(levels, learned)
error = float(np.abs(curve - true_response(levels)).max())
print(f"{sum(map(np.size, weights.values()))} weights; the response is at most {error:.3f} off")
for name, value in TRUTH.items():
    print(f"{name}: {learned[name]:.4f}, truly {value}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
fitted = je.simulate(model, learned, DAYS)
left.plot(DAYS[1:], counts, ".", color="grey", label="simulated counts")
left.plot(DAYS[1:], POPULATION * fitted["incidence"], label="fitted")
left.set(xlabel="day", ylabel="new cases")
right.plot(levels, true_response(levels), "--", color="black", label="true")
right.plot(levels, curve, label="learned")
right.set(xlabel="information M", ylabel="share of contacts kept", ylim=(0, None))
left.legend(loc="upper right")
right.legend(loc="upper right")
figure.savefig("neural_response.png", dpi=150)
