"""Models, their runs and their dynamics."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxepi as je
from usage import since

RATES, ZETAS = (1e-5, 1.0), (1.0, 1e4)
OUTBREAK = {"beta": 0.4, "gamma": 0.2, "zeta": 50.0, "k": 0.5, "epsilon": 0.1, "I0": 1e-3}
DAYS = np.arange(0.0, 61, 10)


def drawn(plot, *results):
    ax = Figure().subplots()
    assert plot(*results, ax=ax) is ax
    return ax


def measles():
    model, params = je.preset("dm09")
    return model, params | {"I0": 1e-4}


@since("8208b3d")
def presets(run):
    names = ("dm09", "dm09-seasonal", "dm20", "bdl12", "bg23-set1", "bg23-incidence2")
    scaled = je.from_scaled(a=6, b=10, c=20, m=1.5, n=2)
    found = {name: dict(zip(("model", "params"), je.preset(name), strict=True)) for name in names}
    return found | {"from_scaled": scaled, "to_scaled": je.to_scaled(scaled)}


@since("8208b3d")
def runs(run):
    policy = [je.Intervention(20, 0.3, 5), je.Covariate([0, 30], [1.0, 0.8])]
    seir = je.SEIR(kernel=je.Erlang(2), policy=policy)
    plain = je.simulate(je.SIR(), OUTBREAK, DAYS)

    def field(t, y, p):
        return jnp.array([-1.0, 1.0]) * (p["beta"] * y[0] / (1 + 50 * p["M"]) - 0.2) * y[1]

    own = je.Model(field, ["S", "I"], delay=je.Delay(lambda t, y, p: y[1]))
    return {
        "sir": plain,
        "seir": je.simulate(seir, OUTBREAK | {"sigma": 0.5}, DAYS),
        "own": je.simulate(own, {"beta": 0.4, "delay": 5.0}, DAYS, y0=[0.999, 0.001]),
        "field": je.SIS(response="none")(0.0, jnp.array([0.9, 0.1]), OUTBREAK),
        "plot": drawn(je.plot.trajectory, plain),
    }


@since("8208b3d", slow=True)
def errors(run):
    found = {}
    for error, params, steps in ((je.InputError, {}, None), (je.ConvergenceError, OUTBREAK, 2)):
        try:
            je.simulate(je.SIR(), params, DAYS, max_steps=steps)
        except error:
            found[error.__name__] = True
    return found


@since("8208b3d")
def thresholds(run):
    model, params = je.preset("dm09")
    points = je.equilibria(model, params)
    return {
        "R0": je.reproduction_number(model, params),
        "slope": jax.grad(lambda x: je.reproduction_number(model, params | {"beta": x}))(1.0),
        "Q": je.invasion_threshold(model, params),
        "coverage": je.critical_coverage(model, params),
        "equilibria": points,
        "compound": je.second_compound(np.arange(9.0).reshape(3, 3)),
        "plot": drawn(je.plot.eigenvalues, points),
    }


@since("8208b3d")
def hopf(run):
    model, params = je.preset("dm09")
    points = je.hopf_points(model, params, epsilon=RATES)
    boundary = je.hopf_curve(model, params, zeta=ZETAS, epsilon=RATES)
    return {
        "points": points,
        "boundary": boundary,
        "tracked": je.track_hopf(model, params | {"zeta": 4000.0}, points[0]),
        "nearest": je.nearest_hopf(model, params, epsilon=RATES),
        "plots": [drawn(je.plot.hopf_points, points), drawn(je.plot.hopf_curve, boundary)],
    }


@since("8208b3d", slow=True)
def orbits(run):
    model, params = je.preset("dm09")
    cycles = je.cycles(model, params)
    diagram = je.branches(model, params, epsilon=RATES, cycles=False)
    plots = [drawn(je.plot.cycles, cycles), drawn(je.plot.branches, diagram)]
    return {"cycles": cycles, "diagram": diagram, "plots": plots}


@since("8208b3d", slow=True)
def long_runs(run):
    spectrum = je.lyapunov_spectrum(*measles(), days=1000)
    verdict = je.global_stability(*je.preset("bdl12"), starts=2)
    section = je.stroboscopic_section(*measles(), periods=3, transient=1)
    diagram = je.orbit_diagram(*measles(), periods=3, transient=1, zeta=[100, 200], progress=False)
    plots = [drawn(je.plot.lyapunov, spectrum), drawn(je.plot.global_stability, verdict)]
    plots += [drawn(je.plot.section, section), drawn(je.plot.orbit_diagram, diagram)]
    found = {"spectrum": spectrum, "verdict": verdict, "section": section, "diagram": diagram}
    return found | {"plots": plots}


@since("8208b3d")
def sweeps(run):
    axes = {"zeta": [100, 5000], "epsilon": [1e-4, 0.01, 0.1], "progress": False}
    stability = je.stability_map(*je.preset("dm09"), **axes, store="map.zarr")
    peaks = je.sweep_model(je.SIR(), OUTBREAK, "outbreak", beta=[0.3, 0.4], progress=False)
    own = je.sweep_parameters(
        lambda p: p["a"] * p["b"], {}, a=[1, 2], samples={"b": [0.1, 0.4]}, progress=False
    )
    plots = [drawn(je.plot.stability_map, stability), drawn(je.plot.sweep, peaks, "peak")]
    found = {"stability": stability, "loaded": je.load_sweep("map.zarr"), "peaks": peaks}
    return found | {"own": own, "plots": plots}


@since("8208b3d")
def reading(run):
    days = pd.date_range("2021-01-04", periods=14)
    totals = pd.DataFrame({"date": days, "total": np.cumsum(np.arange(14))})
    found = {
        "file": je.read_series("simulated-v1.csv", value="cases", end="2020-03-20"),
        "weekly": je.read_series(totals.rename(columns={"total": "n"}), weekly=True),
        "totals": je.read_series(totals, cumulative=True),
        "numbers": je.read_series([3, 1, 4, 1, 5]),
        "direct": je.Series(np.array([2.0, 7.0]), np.array([0.0, 7.0, 14.0])),
    }
    return found | {"plot": drawn(je.plot.series, found["file"])}


@since("8208b3d", broken_in="1bd84db")
def months_as_numbers(run):
    return je.read_series(pd.DataFrame({"date": range(202001, 202013), "n": range(12)}))


@since("1bd84db")
def flows_and_groups(run):
    flows = [je.Flow("infection", "S", "I", "beta * S * I"), je.Flow("cure", "I", "R", "gamma * I")]
    own = je.from_flows(["S", "I", "R"], flows, infected=["I"])
    groups = je.Groups(["young", "old"], [300_000, 700_000], [[10, 7], [3, 5]])
    model = own.with_groups(groups)
    found = je.simulate(model, {"beta": 0.03, "gamma": 0.2, "I0": 1e-3}, DAYS, flows=["cure"])
    read = je.read_groups("1bd84db/contacts.csv", "1bd84db/sizes.csv")
    names = ("names", "sizes", "shares", "contacts", "matrix", "population")
    plots = [drawn(je.plot.compartments, own), drawn(je.plot.equations, own)]
    plots += [drawn(je.plot.by_group, found, model), drawn(je.plot.contact_matrix, groups)]
    heard = je.SIR(message=je.News([0, 20, 40], [0.0, 0.01, 0.02]))
    return {
        "model": {"": model, "flows": list(own.flow_names), "units": own.units},
        "run": found,
        "by_group": found.by_group(),
        "read": {name: getattr(read, name) for name in names},
        "merged": groups.merged({"all": ["young", "old"]}).contacts,
        "news": je.simulate(heard, OUTBREAK, DAYS),
        "plots": plots,
    }


@since("1bd84db")
def chance(run):
    found = je.simulate_runs(je.SIR(), OUTBREAK, DAYS, runs=200, population=2000)
    model, params = je.preset("dm09")
    spectrum = je.noise_spectrum(model, params | {"zeta": 100.0}, population=1e7)
    plots = [drawn(plot, found) for plot in (je.plot.fan, je.plot.final_sizes, je.plot.extinction)]
    return {
        "runs": found,
        "take_off": found.take_off(),
        "extinction": found.extinction(),
        "quantiles": found.quantiles("I"),
        "people": found.in_people("I"),
        "mean": np.mean(found.final_size),
        "spectrum": spectrum,
        "plots": [*plots, drawn(je.plot.noise_spectrum, spectrum)],
    }


@since("1bd84db", slow=True)
def hopf_curves_of_draws(run):
    model, params = je.preset("dm09")
    boundary = je.hopf_curve(model, params, zeta=ZETAS, epsilon=RATES)
    return je.track_hopf_curve(boundary, {"beta": params["beta"] * np.array([0.98, 1.02])})
