"""d'Onofrio & Manfredi (2009): a memory of six months makes measles biennial, with no season."""

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

model, measles = je.preset("dm09")
days = np.arange(60 * 365, 70 * 365, 2.0)
_, ax = plt.subplots(layout="constrained")
for alpha, colour in ((0.5, "#0072B2"), (1.0, "#D55E00")):
    params = measles | {"zeta": alpha * measles["zeta"], "epsilon": 1 / 90}
    run = je.simulate(model, params, days, y0=[0.1, 4e-4, 2e-4, 2e-4], incidence=False)
    I = np.asarray(run["I"])
    peaks = days[1:-1][(I[1:-1] > I[:-2]) & (I[1:-1] > I[2:])]
    print(f"α = {alpha}: a wave every {np.diff(peaks).mean():.0f} days, trough {I.min():.1e}")
    ax.plot(days / 365, I, color=colour, label=f"α = {alpha}")
ax.set(xlabel="time (years)", ylabel="I (share of the population)")
ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
plt.savefig("dm09_biennial.png", dpi=130)
