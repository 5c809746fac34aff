"""When should a lockdown of six weeks begin, and how strict should it be, if beta is uncertain?

Too early or too strict, and a second wave follows it. optax lowers the mean peak in hospital, with
gradients through the solver, the start of the lockdown and its end. The disease is made up.
"""

import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.stats import lognorm

import jaxepi as je

model = je.from_flows(
    ["S", "I", "H", "R"],
    [
        je.Flow("infection", "S", "I", "beta * S * I"),
        je.Flow("admission", "I", "H", "severe * gamma * I"),
        je.Flow("recovery", "I", "R", "(1 - severe) * gamma * I"),
        je.Flow("discharge", "H", "R", "H / stay"),
    ],
    infected=["I"],
    policy=[je.Intervention("day", "size", duration=42)],
)
params = {"gamma": 0.2, "severe": 0.02, "stay": 10.0, "I0": 1e-4}
steps, count = (40, 4) if os.environ.get("JAXEPI_QUICK") else (200, 16)
betas = lognorm(0.08, scale=0.45).ppf((np.arange(count) + 0.5) / count)  # Or fit.draws()["beta"].
days = np.arange(201.0)


def in_hospital(plan):
    """Per 100,000 people, for each beta and each day."""

    def run(beta):
        return je.simulate(model, params | plan | {"beta": beta}, days, incidence=False)["H"]

    return 1e5 * jax.vmap(run)(betas)


def plan_of(x):
    """Both are of size 1 to the optimiser, and the size stays between 0 and 1."""
    return {"day": 30 * jnp.exp(x[0]), "size": jax.nn.sigmoid(4 * x[1])}


@jax.jit
@jax.value_and_grad
def mean_peak(x):
    return in_hospital(plan_of(x)).max(axis=1).mean()


x = guess = jnp.array([-0.7, 0.3])
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))
state = optimiser.init(x)
for _ in range(steps):
    update, state = optimiser.update(mean_peak(x)[1], state)
    x = optax.apply_updates(x, update)

plans = {"none": {"day": 0.0, "size": 0.0}, "early and strict": plan_of(guess), "best": plan_of(x)}
_, panels = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
peaks = {}
for ax, (name, plan) in zip(panels, plans.items(), strict=True):
    day, size, curves = float(plan["day"]), float(plan["size"]), in_hospital(plan)
    peaks[name] = float(curves.max(axis=1).mean())
    print(f"{name}: {size:.0%} fewer contacts from day {day:.1f}; mean peak {peaks[name]:.0f}")
    ax.plot(days, curves.T, color="#0072B2", linewidth=0.8, alpha=0.6)
    ax.axvspan(day, day + 42, color="grey", alpha=0.4 * size, linewidth=0)
    ax.set(title=f"{name}: mean peak {peaks[name]:.0f}", xlabel="time (days)")
panels[0].set_ylabel("in hospital, per 100,000")
plt.savefig("lockdown_timing.png", dpi=130)
