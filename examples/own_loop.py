"""The log-likelihood as a plain function, in one's own optax loop and numpyro model."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxepi as je

DRAWS = 50 if os.environ.get("JAXEPI_QUICK") else 500

# Boys in bed on days 1 to 14 of an outbreak of influenza (Br. Med. J. 1978).
in_bed = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
observed = je.Observed(in_bed, measures="prevalence")
log_likelihood = je.log_likelihood(je.SIR(response="none"), observed, population=763, start=-1)
fixed = {"I0": 1 / 763, "dispersion": 8.0}


def loss(logs):
    return -log_likelihood(fixed | jax.tree.map(jnp.exp, logs))


@jax.jit
def step(logs, state):
    updates, state = optimiser.update(jax.grad(loss)(logs), state)
    return optax.apply_updates(logs, updates), state


optimiser = optax.adam(0.05)
logs = {"beta": np.log(1.0), "gamma": np.log(0.3)}
state = optimiser.init(logs)
for _ in range(400):
    logs, state = step(logs, state)
best = jax.tree.map(jnp.exp, logs)
print(f"optax: beta {best['beta']:.3f}, gamma {best['gamma']:.3f}")


def numpyro_model():
    R0 = numpyro.sample("R0", dist.LogNormal(1.0, 0.5))
    gamma = numpyro.sample("gamma", dist.LogNormal(-1.0, 0.5))
    numpyro.factor("data", log_likelihood(fixed | {"beta": R0 * gamma, "gamma": gamma}))


start = init_to_value(values={"R0": best["beta"] / best["gamma"], "gamma": best["gamma"]})
sampler = NUTS(numpyro_model, init_strategy=start, dense_mass=True)
mcmc = MCMC(sampler, num_warmup=DRAWS, num_samples=DRAWS, progress_bar=False)
mcmc.run(jax.random.key(0))
R0 = mcmc.get_samples()["R0"]
print(f"numpyro: R0 {R0.mean():.2f} ± {R0.std():.2f}")
