"""d'Onofrio & Manfredi (2020): voluntary vaccination makes waves, and distancing ends them."""

import matplotlib.pyplot as plt

import jaxepi as je

model, params = je.preset("dm20")

for zeta in (0, 1000):
    print(f"zeta = {zeta}.", je.hopf_points(model, params | {"zeta": zeta}, epsilon=(1e-5, 1)))
boundary = je.hopf_curve(model, params, zeta=(0, 3000), epsilon=(1e-5, 1))
print(boundary)

je.plot.hopf_curve(boundary).set_title("The interval of waves closes as distancing grows")
plt.savefig("dm20_distancing.png", dpi=130)
