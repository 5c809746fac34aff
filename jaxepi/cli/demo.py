"""`jaxepi demo`: the three main jobs, on a simulated outbreak and a published model."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.cli.common import OUT, Json, Out, emit, out_file

if TYPE_CHECKING:
    import xarray as xr

    from jaxepi.dynamics.hopf.points import Bifurcation
    from jaxepi.support.tables import Listing

_RECOVERED = ("k", "epsilon", "zeta", "beta")
_RATES = (1e-4, 0.3)


def _dynamics() -> tuple["xr.Dataset", "Listing[Bifurcation]"]:
    from jaxepi.dynamics.hopf.points import hopf_points
    from jaxepi.models.presets import preset
    from jaxepi.sweep.maps import stability_map

    model, params = preset("dm09")
    axes = {"zeta": np.linspace(0, 2 * params["zeta"], 400), "epsilon": np.geomspace(*_RATES, 400)}
    stability = stability_map(model, params, **axes, progress=False)
    return stability, hopf_points(model, params, epsilon=_RATES)


def _draw_map(stability: "xr.Dataset", points: "Listing[Bifurcation]", path: Path) -> Path:
    from jaxepi.models.presets import preset
    from jaxepi.plot import style
    from jaxepi.plot.sweeps import maps

    ax, zeta = maps.stability_map(stability, ax=style.canvas()[0]), preset("dm09")[1]["zeta"]
    ax.axvline(zeta, color=style.INK, linewidth=0.6, linestyle=":")
    for point in points:
        place = (zeta, point.parameters["epsilon"])
        ax.plot(*place, "o", color=style.INK)
        label = f"Hopf point, period {point.period:.0f} days"
        ax.annotate(label, place, xytext=(7, 7), textcoords="offset points", fontsize="small")
    return style.save(ax, path)


def demo(out: Out = OUT, as_json: Json = False) -> None:
    """Recover a simulated outbreak's parameters, map stability and find Hopf points."""
    from jaxepi.cli.fit import write_fit
    from jaxepi.series.files.catalogue import bundled
    from jaxepi.study.study import load_study
    from jaxepi.support.threads import in_background

    picture = out_file(out, "demo", "stability", suffix=".png")
    study = load_study(bundled("simulated-outbreak.toml"))
    truth = json.loads(bundled("simulated-outbreak-truth.json").read_text(encoding="utf-8"))[
        "parameters"
    ]
    dynamics = in_background(_dynamics)
    fit = study.fit(method="map")
    stability, points = dynamics.result()

    table = fit.summary().loc[list(_RECOVERED), ["estimate", "low", "high"]]
    table.insert(0, "truth", [truth[name] for name in _RECOVERED])
    counts = {name: int(stability[name].sum()) for name in ("unstable", "failed")}
    keys: dict[str, Any] = {
        "parameters": table.to_dict("index"),
        "map": {"points": stability["failed"].size, **counts},
        "hopf_points": [
            {"parameters": p.parameters, "period": p.period, "criticality": p.criticality}
            for p in points
        ],
    }
    show = [
        "A simulated outbreak, fitted from weak priors (posterior mode, 95% intervals):",
        table.to_string(float_format="{:.4g}".format),
        "\nMeasles with a delayed reaction (d'Onofrio & Manfredi 2009): the endemic state is "
        f"unstable at\n{counts['unstable']:,} of {keys['map']['points']:,} points of the map.",
        *(
            f"Hopf point at epsilon = {p.parameters['epsilon']:.6g} per day: {p.criticality}, "
            f"period {p.period:.1f} days"
            for p in points
        ),
        "",
    ]
    files = [*write_fit(fit, out, "demo"), _draw_map(stability, points, picture)]
    emit(keys, as_json, show=show, warnings=[*fit.warnings, *points.warnings], files=files)
