"""The report's pictures, as PNG data for embedding."""

import base64
import io
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxepi.inference.questions.profile import kept_profiles
from jaxepi.inference.results.fit import Fit
from jaxepi.models.arrays import array_name
from jaxepi.plot import compartments, contact_matrix, fits, posterior, regions, style
from jaxepi.series.wording import listing

_MOST_PAIRED, _MOST_PROFILED = 5, 24
WIDE, HALF, SMALL = (6.4, 3.6), (4.2, 2.9), (3.0, 2.2)


class Picture(NamedTuple):
    source: str
    caption: str


def _embed(ax: Axes, caption: str) -> Picture:
    buffer = io.BytesIO()
    style.figure_of(ax).savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return Picture(f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}", caption)


def picture(draw: Callable[..., Axes], caption: str, size: tuple[float, float]) -> Picture:
    return _embed(draw(ax=style.canvas(size=size)[0]), caption)


def _pairs(fit: Fit, names: list[str]) -> list[Picture]:
    """The lower triangle, with the parameters that are in doubt first."""
    doubtful = [name for group in fit.not_identifiable for name in group if name in names]
    names = list(dict.fromkeys([*doubtful, *names]))[:_MOST_PAIRED]
    if (side := len(names) - 1) < 1:
        return []
    panels = style.canvas(side, side, size=(1.2 + 1.7 * side, 1 + 1.5 * side))
    for index, ax in enumerate(panels):
        row, column = divmod(index, side)
        if column > row:
            ax.set_visible(False)
            continue
        posterior.pair(fit, names[column], names[row + 1], ax=ax)
        ax.tick_params(labelsize="small")
        ax.label_outer()
    return [_embed(panels[0], "Draws of each pair of parameters. A thin ridge is a trade-off.")]


def _on_logs(fit: Fit, index: int) -> list[Picture]:
    """The fit again, if large waves would hide the small ones."""
    series = fit.data.observed[index].series
    values = series.values[series.values > 0]
    if (
        len(values) < 30
        or values.max() < 30 * np.quantile(values, 0.2)
        or series.spacing == "uneven"
    ):
        return []
    ax = fits.predictive(fit, index, ax=style.canvas(size=WIDE)[0])
    if ax.get_yscale() != "linear":
        return []
    ax.set(yscale="log", ylim=(values.min() / 2, values.max() * 3))
    return [_embed(ax, f"{series.name}: the same on a log scale.")]


def pictures(fit: Fit, paths: xr.Dataset) -> dict[str, list[Picture]]:
    """Many small pictures rather than one large one, so that they reflow on a phone."""
    names = [name for name in fit.parameters if not name.startswith("weekday_")]
    found: dict[str, list[Picture]] = {"fit": []}
    apart = " They are wide because they leave out what the other regions say of the common path."
    apart *= "common" in (fit.pooling or {})
    for index, observed in enumerate(fit.data.observed):
        name = observed.series.name
        ahead = " one step ahead" * bool(fit.drift or fit.particles)
        found["fit"] += [
            picture(
                partial(fits.predictive, fit, index),
                f"{name}: data and predictive bands.{apart}",
                WIDE,
            ),
            *_on_logs(fit, index),
            picture(
                partial(fits.residuals, fit, index),
                f"{name}: residuals{ahead}; 95% should lie in the band, with no pattern.",
                (6.4, 2.6),
            ),
        ]
    model, groups = fit.model.one_group, fit.model.groups
    amount = "number of people" if model.units == "people" else "share of people"
    captions = {
        "S": f"The {amount} who are susceptible.",
        "I": f"The {amount} who are infectious.",
        "attack_rate": "The attack rate: infections so far, for each head.",
        "M": "The information on which people act.",
        "coverage": "Vaccination coverage.",
        "fatigue": "The share of the response that fatigue has taken away.",
        "contact": "The transmission rate after behaviour, season, policy and drift.",
        "Rt": "The effective reproduction number: the outbreak grows above 1.",
    }
    indices = model.declaration.indices if model.declaration else ()
    captions |= {name: f"{name}, the memory of another message." for name in indices}
    captions |= {name: f"{name} as it drifts." for name in map(array_name, fit.drift)}
    states = [name for name in model.states if "I" not in paths and name in model.infected]
    shown = [name for name in dict.fromkeys((*states[:3], *captions)) if name in paths]
    shown = shown or list(model.states[:4])
    for name in [name for name in shown if f"{name}_by_group" in paths]:
        shown.insert(shown.index(name) + 1, own := f"{name}_by_group")
        parts = " Together they make the total." * (
            name in model.states and name not in model.memory
        )
        captions[own] = f"The median of {name} in each group.{parts}"
    caption = "What changed contacts. The factors multiply, and bands hold 95% of the draws."
    found["contacts"] = (
        [picture(partial(fits.contacts, paths), caption, WIDE)] if "by_all" in paths else []
    )
    if model.declaration and model.has_epidemic:
        draw = partial(compartments, model, fit.estimates)
        found["model"] = [picture(draw, "The compartments, and the flows between them.", (8, 3.6))]
    if groups:
        sizes = listing(
            (f"{x} {w:.1%}" for x, w in zip(groups.names, groups.shares, strict=True)), 24
        )
        caption = f"The contact matrix. The groups' shares of the population: {sizes}."
        found["model"].append(picture(partial(contact_matrix, groups), caption, (5.2, 4.2)))
    found["hidden"] = [
        picture(partial(fits.hidden, paths, n), captions.get(n, n), HALF) for n in shown
    ]
    arrays: dict[str, list[str]] = {}
    for name in names:
        arrays.setdefault(array_name(name), []).append(name)
    found["priors"] = [
        picture(partial(posterior.prior_posterior, fit, n), n, SMALL if own == [n] else HALF)
        for n, own in arrays.items()
    ]
    if fit.pooling:
        size = (4.6, regions.height_for(len(fit.pooling["regions"])))
        found["forests"] = [
            picture(partial(regions.forest, fit, name), f"{name}: alone, and together.", size)
            for name in regions.in_forests(fit.pooling)
        ]
        if fit.pooling.get("split"):
            caption = "The change in activity by its causes, over all regions, with 95% bands."
            found["split"] = [picture(partial(regions.split, fit), caption, WIDE)]
    found["profiles"] = [
        picture(
            partial(posterior.profile, each), name + ": not settled" * bool(each.warnings), HALF
        )
        for name, each in itertools.islice(kept_profiles(fit).items(), _MOST_PROFILED)
    ]
    found["pairs"] = _pairs(fit, names)
    # Of an array, the element whose chains agree least.
    sampled = [
        max(own, key=lambda name: fit.parameters[name]["r_hat"])
        for own in arrays.values()
        if fit.sampled
    ]
    found["chains"] = [
        picture(partial(posterior.chains, fit, n), f"Chains of {n}", SMALL) for n in sampled
    ]
    return found
