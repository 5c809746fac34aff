"""Buonomo, d'Onofrio & Lacitignola (2012): behaviour does not rid SIS of its endemic state."""

import os

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

model, params = je.preset("bdl12")
evidence = je.global_stability(model, params, starts=8 if os.environ.get("JAXEPI_QUICK") else 32)
print(evidence)

_, (orbits, areas) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
for start in evidence.starts:
    run = je.simulate(model, params, np.linspace(0, 400, 1600), y0=start, incidence=False)
    orbits.plot(run["I"], run["M"], color="#0072B2", linewidth=0.7)
orbits.plot(*evidence.starts[:, 1:].T, ".", color="#0072B2", label="start")
orbits.plot(*evidence.endemic[1:], "o", color="#D55E00", label="endemic state")
orbits.set(xlabel="I (share of the population)", ylabel="M (information)")
orbits.legend(frameon=False, loc="best")
je.plot.global_stability(evidence, ax=areas)
plt.savefig("bdl12_convergence.png", dpi=130)
