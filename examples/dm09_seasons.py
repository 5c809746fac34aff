"""Measles with a season: how the reaction to the news moves its period doublings.

With no reaction, a season of 5% is enough for a wave every other year. People who react within ten
days damp those waves, so that a stronger season is needed, and then none is enough.
"""

import os

import matplotlib.pyplot as plt

import jaxepi as je

model, params = je.preset("dm09")
params |= {"epsilon": 1 / 10}
if os.environ.get("JAXEPI_QUICK"):
    diagram = je.bifurcation_diagram(
        model, params, seasonality=(0.05, 0.2), zeta=(160, 300), longest=1
    )
else:
    diagram = je.bifurcation_diagram(model, params, seasonality=(0, 0.3), zeta=(0, 350))
print(diagram)
figure, ax = plt.subplots(figsize=(8.4, 4.8), layout="constrained")
je.plot.bifurcation_diagram(diagram, ax=ax)
figure.savefig("dm09_seasons.png", dpi=130)
