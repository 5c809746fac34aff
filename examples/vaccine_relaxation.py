"""Caution relaxes as coverage rises, and news of side effects holds vaccination back.

People remember two messages: M, of the disease, and W, of side effects. The numbers are made up.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

model = je.from_flows(
    ["S", "I", "R", "V"],
    [
        je.Flow("infection", "S", "I", "beta * S * I"),
        je.Flow("recovery", "I", "R", "gamma * I"),
        je.Flow("vaccination", "S", "V", "after(opening) * uptake * S / (1 + fear * W)"),
    ],
    define={"coverage": "V"},
    message="prevalence",
    response="1 / (1 + zeta * M * exp(-relief * coverage))",
    messages={"W": "harm * vaccination"},
)
params = {"beta": 0.5, "gamma": 0.2, "I0": 1e-4, "k": 0.5, "zeta": 600.0, "epsilon": 1 / 7}
params |= {"opening": 100.0, "uptake": 0.01, "harm": 0.01, "fear": 2e4, "epsilon_W": 1 / 60}
cases = {
    "caution stays": {"relief": 0.0},
    "caution relaxes": {"relief": 5.0},
    "and no side effects": {"relief": 5.0, "harm": 0.0},
}
days = np.arange(366.0)
runs = {name: je.simulate(model, params | own, days) for name, own in cases.items()}

_, panels = plt.subplots(3, sharex=True, figsize=(6.4, 6), layout="constrained")
for name, run in runs.items():
    print(f"{name}: {run['R'][-1]:.1%} infected, {run['coverage'][-1]:.1%} vaccinated")
    for quantity, ax in zip(("coverage", "activity", "I"), panels, strict=True):
        ax.plot(days, run[quantity], label=name)
for label, ax in zip(("vaccinated", "contacts, of usual", "prevalence"), panels, strict=True):
    ax.set_ylabel(label)
panels[0].legend(loc="upper left")
panels[-1].set_xlabel("days")
plt.savefig("vaccine_relaxation.png", dpi=130)
