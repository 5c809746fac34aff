"""What least change ends the waves? Gradients of a Hopf point, and the nearest boundary point."""

import matplotlib.pyplot as plt

import jaxepi as je

model, params = je.preset("dm09")
params["epsilon"] = 1 / 90  # A mean delay of 180 days, well inside the region of waves.

# The Hopf point is a differentiable function of all the other parameters.
print(je.hopf_elasticities(je.hopf_points(model, params, epsilon=(0.01, 1))))

ranges = {"zeta": (50, 2e4), "epsilon": (1e-4, 0.3)}
nearest = je.nearest_hopf(model, params, **ranges)
print(nearest, je.nearest_hopf(model, params, **ranges, k=(0.01, 1)), sep="\n")

ax = je.plot.hopf_curve(je.hopf_curve(model, params, **ranges))
start, end = tuple(nearest.start.values()), tuple(nearest.point.parameters.values())
ax.annotate("now", end, start, arrowprops={"arrowstyle": "->"}, ha="center", va="top")
ax.set_aspect("equal")
plt.savefig("boundary_search.png", dpi=130)
