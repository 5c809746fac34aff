"""Saved fits: ArviZ's groups in NetCDF, with all else as JSON in the attribute `jaxepi`.

Nothing is pickled, so opening a file runs no code. A user's own functions are not stored.
"""

import dataclasses
import json
import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import xarray as xr

from jaxepi.errors import InputError, Notice
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.observed import Observed, ReportingDelay, Serosurvey
from jaxepi.inference.priors.named import Prior
from jaxepi.models.kernels import Erlang
from jaxepi.models.policy import Covariate, Intervention
from jaxepi.models.recipe import from_recipe, recipe
from jaxepi.series.completeness import Completeness
from jaxepi.series.series import Origin, Series
from jaxepi.series.versions import Versions
from jaxepi.support.files import user_path
from jaxepi.support.netcdf import write_netcdf

FORMAT_VERSION = 3

# The tags are part of the format: a class may be renamed, its tag may not.
_RECORDS: dict[str, Any] = {
    "data": Data,
    "observed": Observed,
    "reporting-delay": ReportingDelay,
    "serosurvey": Serosurvey,
    "series": Series,
    "origin": Origin,
    "versions": Versions,
    "completeness": Completeness,
    "erlang": Erlang,
    "intervention": Intervention,
    "covariate": Covariate,
    "notice": Notice,
    "prior": Prior,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}
# The fields that came after the format, with the value that stands for their absence.
_ADDED: dict[str, Any] = dict.fromkeys(
    ("trials", "heard", "heard_until", "versions", "completeness", "day_of_month")
)
_ADDED |= {"fitted": True, "averaged": False, "percent_change": False}
_PLAIN_SURVEY = (("fading", None), ("noise", "binomial"), ("noise_parameter", None))
_PLAIN = (
    *("Beta", "Cauchy", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InverseGamma"),
    *("Laplace", "LogNormal", "LogUniform", "Logistic", "Normal", "StudentT", "Uniform", "Weibull"),
)
# The numpyro classes that a file can hold, each with the attributes that are its arguments.
_NUMPYRO: dict[type, tuple[str, ...]] = {
    **{getattr(dist, name): tuple(getattr(dist, name).arg_constraints) for name in _PLAIN},
    dist.MultivariateNormal: ("loc", "scale_tril"),
    dist.MultivariateStudentT: ("df", "loc", "scale_tril"),
    dist.GaussianRandomWalk: ("scale", "num_steps"),
    dist.ExpandedDistribution: ("base_dist", "batch_shape"),
    dist.Independent: ("base_dist", "reinterpreted_batch_ndims"),
    dist.LeftTruncatedDistribution: ("base_dist", "low"),
    dist.RightTruncatedDistribution: ("base_dist", "high"),
    dist.TwoSidedTruncatedDistribution: ("base_dist", "low", "high"),
    dist.TransformedDistribution: ("base_distribution", "transforms"),
    dist.transforms.AffineTransform: ("loc", "scale"),
    dist.transforms.ExpTransform: (),
    dist.transforms.SigmoidTransform: (),
}
_NUMPYRO_NAMES = {kind.__name__: kind for kind in _NUMPYRO}


def _encode_prior(prior: dist.Distribution | dist.transforms.Transform) -> Any:
    """None if the file cannot hold it, or one of its parts."""
    if type(prior) not in _NUMPYRO:
        return None
    keys = _NUMPYRO[type(prior)]
    found = {k: _encode(getattr(prior, k.replace("distribution", "dist"))) for k in keys}
    lost = None in found.values() or None in found.get("transforms", ())
    return None if lost else {"@": "numpyro", "name": type(prior).__name__, "arguments": found}


def _encode(value: Any) -> Any:
    if type(value) in _TAGS:
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        # Left out, so that every release opens a fit that has none.
        names = [x for x in names if x not in _ADDED or getattr(value, x) is not _ADDED[x]]
        if isinstance(value, Serosurvey):
            names = [x for x in names if (x, getattr(value, x)) not in _PLAIN_SURVEY]
        return {"@": _TAGS[type(value)]} | {name: _encode(getattr(value, name)) for name in names}
    if isinstance(value, dist.Distribution | dist.transforms.Transform):
        return _encode_prior(value)
    if isinstance(value, datetime):
        return {"@": "date", "value": value.isoformat()}
    if hasattr(value, "tolist"):
        return (
            {"@": "array", "values": _encode(value.tolist())}
            if value.ndim
            else _encode(value.item())
        )
    if isinstance(value, Mapping):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"@": "float", "value": str(value)}
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return value
    fields = {key: _decode(item) for key, item in value.items() if key != "@"}
    match value.get("@"):
        case None:
            return fields
        case "date":
            return datetime.fromisoformat(fields["value"])
        case "array":
            return np.array(fields["values"], float)
        case "float":
            return float(fields["value"])
        case "numpyro":
            listed = {k: list(v) for k, v in fields["arguments"].items() if k == "transforms"}
            return _NUMPYRO_NAMES[fields["name"]](**fields["arguments"] | listed)
        case tag:
            return _RECORDS[tag](**fields)


def write_fit(path: str | Path, posterior: xr.DataTree, fields: Mapping[str, Any]) -> Path:
    """Write the draws, and the other fields of a fit by their stored names."""
    content = {**fields, "model": recipe(fields["model"])}
    tree = posterior.copy()
    tree.attrs = {
        "jaxepi_format": "fit",
        "format_version": FORMAT_VERSION,
        "jaxepi": json.dumps(_encode(content), allow_nan=False),
    }
    write_netcdf(path, {node.path: node.to_dataset(inherit=False) for node in tree.subtree})
    return user_path(path)


def read_fit(path: str | Path) -> tuple[xr.DataTree, dict[str, Any]]:
    """What `write_fit` was given. The model is None if the file could not hold it."""
    if not (path := user_path(path)).is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        version, text = int(tree.attrs.pop("format_version")), tree.attrs.pop("jaxepi")
        del tree.attrs["jaxepi_format"]
        saved = _decode(json.loads(text)) if version <= FORMAT_VERSION else None
    except (OSError, KeyError, ValueError, TypeError):
        raise InputError(
            f"{path} is not a saved fit, or is damaged. Give the .nc file that `jaxepi fit` wrote."
        ) from None
    if saved is None:
        raise InputError(f"{path} has format {version}, from a newer jaxepi. Upgrade to open it.")
    if version == 1:  # It kept the fitted quantiles as `predictions`, and had no drift.
        tree["fitted"] = tree["predictions"].to_dataset()
    return tree, saved | {"model": saved["model"] and from_recipe(saved["model"])}
