"""A result as a flat mapping from paths to JSON, and what a later outline lacks of an earlier one.

This module also runs under the released commits, so it uses nothing private of jaxepi's.
"""

import dataclasses
import json
from collections.abc import Mapping
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import jaxepi as je

PINS = json.loads(Path(__file__).with_name("interface.json").read_text())
MEMBERS = {name for key, names in PINS.items() if key.startswith("result ") for name in names}
# These lead back to what a result was made from, or to the machine.
MEMBERS -= {"model", "boundary", "path", "text", "selection"}
TABLES = ("to_pandas", "summary")
KINDS = dict.fromkeys("fc", "number") | dict.fromkeys("iu", "whole") | {"b": "flag", "M": "date"}
SAMPLES = 5


def _leaf(value):
    """The kind and shape of an array or a scalar, and a few of its values."""
    array = np.asarray(value)
    kind, flat = KINDS.get(array.dtype.kind, "text"), array.ravel()
    some = flat[np.linspace(0, flat.size - 1, min(flat.size, SAMPLES)).astype(int)]
    if kind == "number":
        some = np.append(some.real, some.imag) if array.dtype.kind == "c" else some
        return [kind, list(array.shape), *(float(f"{x:.9g}") for x in some)]
    some = some.astype("M8[s]") if kind == "date" else some
    plain = some.tolist() if kind in ("whole", "flag") else map(str, some)
    return [kind, list(array.shape), *plain]


def _words(names):
    return " ".join(map(str, names))


def _parts(value):
    """The named parts of a value, or None if it is an array or a scalar."""
    if isinstance(value, xr.DataTree):
        return {name: node.to_dataset() for name, node in value.children.items()}
    if isinstance(value, xr.Dataset):
        own = {name: value[name] for name in value.variables}
        return own | {"attrs": value.attrs}
    if isinstance(value, xr.DataArray):
        return {"dims": _words(value.dims), "": value.values, "attrs": value.attrs}
    if isinstance(value, pd.DataFrame):
        levels = [value.index.get_level_values(at) for at in range(value.index.nlevels)]
        index = {f"index {level.name}": level.to_numpy() for level in levels}
        return index | {name: column.to_numpy() for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"index": value.index.to_numpy(), "": value.to_numpy()}
    if isinstance(value, Axes):
        return {"axes": True}
    if isinstance(value, je.Model):
        return {"states": list(value.states), "infected": list(value.infected)}
    if isinstance(value, Mapping):
        return dict(value)
    found = {}
    if type(value).__module__.startswith("jaxepi"):
        found = {name: getattr(value, name) for name in sorted(MEMBERS) if hasattr(value, name)}
        found = {k: v() if k in TABLES else v for k, v in found.items()}
        found = {k: v for k, v in found.items() if not callable(v)}
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields") or not _is_list(value):
            return found
    elif not isinstance(value, list | tuple) or _is_flat(value):
        return None
    ends = {"0": value[0], "-1": value[-1]} if len(value) else {}
    return found | {"len": len(value)} | dict(list(ends.items())[: len(value)])


def _is_list(value):
    return hasattr(value, "__len__") and hasattr(value, "__iter__")


def _is_flat(items):
    return all(np.isscalar(item) or item is None for item in items) and len(items) > 0


def outline(value, path=""):
    if path.endswith("/warnings"):  # Their codes are promised, and not their words.
        codes = [each["code"] if isinstance(each, Mapping) else each[0] for each in value]
        return {path: ["list", []]} | {f"{path}/{code}": ["flag", [], True] for code in codes}
    if value is None:
        return {path: ["none", []]}
    if (parts := _parts(value)) is not None:
        below = (outline(v, f"{path}/{k}" if k != "" else path) for k, v in parts.items())
        return {key: leaf for each in below for key, leaf in each.items()}
    if isinstance(value, list | tuple) and None in value:  # JSON's NaN.
        value = [np.nan if item is None else item for item in value]
    return {path: _leaf(np.datetime64(value) if isinstance(value, date) else value)}


# Beside a relative tolerance, what else may be asked of a path.
SHAPE, RANK, FREE = "the same kind and shape", "the same kind and rank", "nothing"


def differences(old, new, rule_for):
    """What `new` has lost or changed. It may have paths that `old` lacks."""
    for path, (kind, shape, *values) in old.items():
        if (rule := rule_for(path)) == FREE:
            continue
        if path not in new:
            yield f"{path} is gone"
            continue
        kind_now, shape_now, *now = new[path]
        # A program reads a number alike whether or not it is whole.
        same = kind == kind_now or (kind, kind_now) == ("number", "whole")
        same &= len(shape) == len(shape_now) if rule == RANK else shape == shape_now
        if path.endswith("/dims") or (kind, rule) == ("date", SHAPE) or rule not in (SHAPE, RANK):
            if same and kind == "number":
                same = len(now) == len(values) and np.allclose(now, values, rule, 1e-10, True)
            else:
                same &= now == values
        if not same:
            yield f"{path} was {old[path]}, and is {new[path]}"
