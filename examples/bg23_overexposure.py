"""Buonomo & Giacobbe (2023) in their scaled variables: the backward bifurcation, figures 2 to 5,
and the Bautin point and bistability of their Set 2."""

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je


def scaled(t, y, p):
    """The message is prevalence if `incidence` is 0, and incidence if it is 1."""
    X, Y, Z = y
    new = p["b"] * (1 + p["a"] * Y) / (1 + p["c"] * Z) * X * Y
    message = Y + p["incidence"] * (new - Y)
    return [p["m"] * (1 - X - new), p["n"] * (new - Y), message - Z]


def save(figure, name):
    figure.savefig(f"bg23_{name}.png", dpi=130)


def panels(rows, columns):
    return plt.subplots(rows, columns, figsize=(5.4 * columns, 3.9 * rows), layout="constrained")


model = je.Model(scaled, ("X", "Y", "Z"), infected="Y", initial=lambda p: [1.0, 0.0, 0.0])
set1 = {"m": 10, "n": 20, "b": 1.5, "incidence": 0}
set2 = set1 | {"m": 3 / 34000, "n": 1 / 30}

backward = je.branches(model, set1 | {"a": 5, "c": 1}, b=(0.5, 1.5), cycles=False)
bistable = je.branches(model, set2 | {"c": 10}, a=(10.2, 10.26))
print(backward, bistable, sep="\n")
figure, (left, right) = panels(1, 2)
je.plot.branches(backward, ax=left).set_title("Backward bifurcation: Set 1, a = 5, c = 1")
je.plot.branches(bistable, ax=right).set_title("Bistability: Set 2, c = 10")
save(figure, "branches")

boxes = {
    "figure2": [(set1, 25, 25), (set2, 300, 120)],
    "figure5": [
        (set1 | {"incidence": 1}, 25, 25),
        ({"m": 1e-4, "n": 0.1, "b": 6, "incidence": 1}, 200, 100),
    ],
}
for name, cases in boxes.items():
    figure, pair = panels(1, 2)
    for ax, (params, a, c) in zip(pair, cases, strict=True):
        boundary = je.hopf_curve(model, params, a=(0, a), c=(0, c))
        title = "m = {m:.3g}, n = {n:.3g}, b = {b:g}".format(**params)
        je.plot.hopf_curve(boundary, ax=ax).set_title(title)
        print(boundary)
    save(figure, name)

# The paper marks its points P (stable) and Q (unstable) with no coordinates: these are ours.
runs = {"figure3": (set1, 10, (1.5, 6), 40), "figure4": (set2, 10, (8, 11), 100_000)}
for name, (params, c, values, span) in runs.items():
    figure = plt.figure(figsize=(10.8, 7.8), layout="constrained")
    for row, a in enumerate(values):
        left = figure.add_subplot(2, 2, 2 * row + 1)
        right = figure.add_subplot(2, 2, 2 * row + 2, projection="3d")
        Y = max(np.roots([a * 1.5, 1.5 + c - a * 1.5, -0.5]).real)  # The paper's Y₊.
        start, times = [1 - Y, 1.5 * Y, Y], np.linspace(0, span, 4000)
        run = je.simulate(model, params | {"a": a, "c": c}, times, y0=start)
        left.plot(run.t, run["Y"])
        left.set(xlabel="scaled time", ylabel="Y", title=f"a = {a}, c = {c}")
        right.plot(run["X"], run["Y"], run["Z"], linewidth=0.7)
        right.set(xlabel="X", ylabel="Y", zlabel="Z")
        right.locator_params(nbins=4)
        right.set_box_aspect(None, zoom=0.88)
    save(figure, name)
