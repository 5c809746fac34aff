"""d'Onofrio & Manfredi (2009): a season turns the biennial cycle into chaos."""

import os

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

QUICK = bool(os.environ.get("JAXEPI_QUICK"))

model, params = je.preset("dm09-seasonal")
params |= {"S0": 0.1, "I0": 4e-4, "M0": 2e-4}
spectrum = je.lyapunov_spectrum(model, params, days=365 * (500 if QUICK else 4000))
print(spectrum)
section = je.stroboscopic_section(model, params, periods=500 if QUICK else 10_000)
diagram = je.orbit_diagram(model, params, seasonality=np.linspace(0, 0.4, 20 if QUICK else 400))

_, panels = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
je.plot.lyapunov(spectrum, ax=panels[0])
je.plot.section(section, ax=panels[1])
je.plot.orbit_diagram(diagram, "S", ax=panels[2])
plt.savefig("dm09_chaos.png", dpi=130)
