"""Buonomo, d'Onofrio & Lacitignola (2012): SIR and SIS both settle at the endemic state."""

import os

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

STARTS = 8 if os.environ.get("JAXEPI_QUICK") else 32

sis, params = je.preset("bdl12")
evidence = {}
_, rows = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
for (name, model), (orbits, areas) in zip({"SIR": je.SIR(), "SIS": sis}.items(), rows, strict=True):
    found = evidence[name] = je.global_stability(model, params, starts=STARTS)
    print(name, found)
    for start in found.starts:
        run = je.simulate(model, params, np.linspace(0, 600, 2400), y0=start, incidence=False)
        orbits.plot(run["I"], run["M"], color="#0072B2", linewidth=0.7)
    shown = [model.states.index("I"), model.states.index("M")]
    orbits.plot(*found.starts[:, shown].T, ".", color="#0072B2", label="start")
    orbits.plot(*found.endemic[shown], "o", color="#D55E00", label="endemic state")
    orbits.set(xlabel="I (share of the population)", ylabel="M (information)", title=name)
    orbits.legend(frameon=False, loc="best")
    je.plot.global_stability(found, ax=areas)
plt.savefig("bdl12_convergence.png", dpi=130)
