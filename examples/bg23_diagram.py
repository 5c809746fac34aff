"""The overexposure model of Buonomo & Giacobbe (2023), in its scaled variables: the fold of cycles
that leaves the Bautin point of Set 2, and the wedge in which waves and rest both attract."""

import os

import matplotlib.pyplot as plt

import jaxepi as je


def scaled(t, y, p):
    X, Y, Z = y
    new = p["b"] * (1 + p["a"] * Y) / (1 + p["c"] * Z) * X * Y
    return [p["m"] * (1 - X - new), p["n"] * (new - Y), Y - Z]


model = je.Model(scaled, ("X", "Y", "Z"), infected="Y", initial=lambda p: [1.0, 0.0, 0.0])
set2 = {"m": 3 / 34000, "n": 1 / 30, "b": 1.5}
box = (
    {"a": (4, 12), "c": (5, 10)}
    if os.environ.get("JAXEPI_QUICK")
    else {"a": (2, 120), "c": (4, 100)}
)

diagram = je.bifurcation_diagram(model, set2, **box)
print(diagram)
figure, ax = plt.subplots(figsize=(7.6, 4.6), layout="constrained")
je.plot.bifurcation_diagram(diagram, ax=ax).set(xlabel="overexposure a", ylabel="reactivity c")
figure.savefig("bg23_diagram.png", dpi=130)
