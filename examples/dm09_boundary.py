"""d'Onofrio & Manfredi (2009), figures 1 and 2: the stability boundary, and a cycle inside it."""

import matplotlib.pyplot as plt

import jaxepi as je

model, params = je.preset("dm09")
unit = params["zeta"]  # The paper's reactivity α is zeta in this unit.

boundary = je.hopf_curve(model, params, zeta=(0, 2 * unit), epsilon=(1e-4, 0.1))
cycles = je.cycles(model, params)
print(boundary, cycles, sep="\n")
print(f"Waves need α above {boundary.special[0].parameters['zeta'] / unit:.7f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
je.plot.hopf_curve(boundary, ax=left)
left.secondary_xaxis("top", (lambda zeta: zeta / unit, lambda a: a * unit)).set_xlabel("α")
je.plot.cycles(cycles, ax=right).set_title("α = 1, mean delay 60 days")
figure.savefig("dm09_boundary.png", dpi=130)
