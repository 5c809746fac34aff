"""d'Onofrio & Manfredi (2020): coverage, contacts and prevalence swing together.

An outbreak raises the information, and with it vaccination and caution. The disease then all but
goes, the memory fades, and so do both.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

model, params = je.preset("dm20")
params |= {"zeta": 300.0, "epsilon": 1 / 365}
(rest,) = [each for each in je.equilibria(model, params) if each.endemic]
start = {"S0": rest.state["S"], "I0": 2 * rest.state["I"], "M0": rest.state["M"]}

days = np.arange(3000 * 365, 3060 * 365, 5.0)  # The approach to the cycle takes many centuries.
run = je.simulate(model, params | start, np.append(0, days))
labels = {"coverage": "vaccinated at birth", "activity": "contacts, of usual", "I": "prevalence"}
swings = {name: np.asarray(run[name][1:]) for name in labels}

_, panels = plt.subplots(3, sharex=True, figsize=(6.4, 6), layout="constrained")
for (name, values), ax in zip(swings.items(), panels, strict=True):
    print(f"{name} swings from {values.min():.3g} to {values.max():.3g}")
    ax.plot((days - days[0]) / 365, values)
    ax.set_ylabel(labels[name])
panels[0].set_title("Waves that no season drives")
panels[-1].set_xlabel("years")
plt.savefig("dm20_swings.png", dpi=130)
