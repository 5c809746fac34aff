"""Ten million points of stability, streamed to disk. Stop it and run it again: it resumes."""

import os

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

SIDE = 30 if os.environ.get("JAXEPI_QUICK") else 1000

model, params = je.preset("dm09")
result = je.stability_map(
    model,
    params,
    beta=np.linspace(0.3, 3, 10),
    zeta=np.geomspace(30, 30_000, SIDE),
    epsilon=np.geomspace(1e-4, 1, SIDE),
    store=f"large-sweep-{SIDE}.zarr",
)
print(result)

_, panels = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
for index, ax in zip((0, -1), panels, strict=True):
    plane = result.isel(beta=index)  # Only this plane is read from the store.
    je.plot.stability_map(plane, ax=ax)
    ax.set_title(f"beta = {float(plane.beta):g} per day", loc="right")
plt.savefig("large_sweep.png", dpi=130)
