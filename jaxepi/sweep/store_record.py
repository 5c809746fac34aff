"""What a store records of the sweep that made it, and how another sweep differs from that."""

import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.errors import InputError

FORMAT = 1
# Raised by a release that writes the same measures as other programs.
REVISION = 4
RECORD = "jaxepi_sweep"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


class Record(TypedDict):
    format: int
    function: str
    jax: str
    parameters: dict[str, str]
    axes: list[list[str]]
    outputs: list[str]
    block: list[int]
    # Stores of earlier releases lack these.
    revision: NotRequired[int]
    folders: NotRequired[dict[str, str]]


def summary(value: ArrayLike) -> str:
    """A value, or an array's extent and hash: exact enough to compare, and short enough to read."""
    array = np.asarray(value, float)
    if array.size <= 1:
        return repr(array.tolist())
    digest = hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:16]
    return f"{array.size} values from {array.flat[0]:g} to {array.flat[-1]:g} (hash {digest})"


def folders(names: Iterable[str]) -> dict[str, str]:
    """Other folder names for variables that macOS or Windows would merge or refuse: R0 and r0."""
    names, seen, found = list(names), set[str](), {}
    for number, name in enumerate(names):
        if not name or name.startswith((".", "__", "zarr.json")) or set(name) & set("/\\\0"):
            raise InputError(f"'{name}' cannot name a variable in a Zarr store. Rename it.")
        folder = re.sub(r'[<>:"|?*\x01-\x1f]|[. ]$', "_", name)
        if folder != name or name.casefold() in seen or _DEVICES.match(name):
            folder = f"{number}~{folder}"
            while folder.casefold() in map(str.casefold, names):
                folder += "~"
            found[name] = folder
        seen.add(name.casefold())
    return found


def read_record(path: Path) -> tuple[Record, bool]:
    """What the store says of the sweep that made it, and whether that is finished."""
    try:
        attrs = json.loads((path / "zarr.json").read_bytes())["attributes"]
        record, complete = json.loads(attrs[RECORD]), bool(attrs["complete"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        problem = "is not a sweep saved by jaxepi" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give another path.") from None
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} has format {record['format']}, and this jaxepi reads up to {FORMAT}. "
            "Upgrade jaxepi."
        )
    return record, complete


def revision(path: Path) -> int:
    """That of the store at this place; the present one if there is none."""
    try:
        return read_record(path)[0].get("revision", 1)
    except InputError:
        return REVISION


def difference(saved: Record, wanted: Record) -> str | None:
    there, here = ([axis[0] for axis in study["axes"]] for study in (saved, wanted))
    if there != here:
        return f"it sweeps {', '.join(there)}, not {', '.join(here)}"
    for axis, other in zip(saved["axes"], wanted["axes"], strict=True):
        if axis != other:
            return f"{axis[0]} takes {axis[2]} there, and {other[2]} here"
    for name in sorted({*saved["parameters"], *wanted["parameters"]}):
        old, new = (study["parameters"].get(name, "absent") for study in (saved, wanted))
        if old != new:
            return f"{name} is {old} there, and {new} here"
    if saved["outputs"] != wanted["outputs"]:
        return f"it holds {', '.join(saved['outputs'])}, not {', '.join(wanted['outputs'])}"
    # An earlier release wrote the same equations as another program, so its values must decide.
    rewritten = saved["function"] != wanted["function"] and saved.get("revision") == REVISION
    if rewritten or saved["block"] != wanted["block"]:
        if saved["jax"] != wanted["jax"]:
            return f"its function differs, or only JAX, which was at version {saved['jax']}"
        return "it was made by another model or function, or with other options"
    return None
