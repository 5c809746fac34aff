"""d'Onofrio & Manfredi (2009): how many people it takes for behavioural waves to last.

Inside the Hopf boundary the equations give waves for ever. In whole people, the troughs end them.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

QUICK = bool(os.environ.get("JAXEPI_QUICK"))
SIDE, YEARS = (3, 4) if QUICK else (20, 20)

model, params = je.preset("dm09")
unit = params["zeta"]  # The paper's reactivity α is zeta in this unit.

boundary = je.hopf_curve(model, params, zeta=(0, 2 * unit), epsilon=(1e-4, 0.1))
needed = je.sweep_model(
    model,
    params,
    "critical-population",
    zeta=np.linspace(0, 2 * unit, SIDE),
    epsilon=np.geomspace(1e-3, 0.1, SIDE),
    days=365 * YEARS,
    runs=48,
)
people = needed["critical_population"]
print(f"For an even chance of lasting {YEARS} years:")
print(f"  with no reaction, {people.sel(zeta=0).median():,.0f} people")
print(f"  with the most steadying reaction, {people.min():,.0f}")
print(f"  on {(people > 1e10).mean():.0%} of the map, more than live on Earth")

figure, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
colours = ax.contourf(
    people["zeta"],
    people["epsilon"],
    np.log10(people.clip(max=1e15)).T,
    levels=[5, 5.5, 6, 6.5, 7, 8, 9, 10, 12, 14],
    colors=plt.get_cmap("YlOrRd")(np.linspace(0, 0.9, 11)),
    extend="both",
)
figure.colorbar(colours, label=f"log₁₀ of the people needed to last {YEARS} years")
je.plot.hopf_curve(boundary, ax=ax).set(yscale="log", ylim=(1e-3, 0.1))
ax.secondary_xaxis("top", (lambda zeta: zeta / unit, lambda a: a * unit)).set_xlabel("α")
figure.savefig("dm09_persistence.png", dpi=130)
