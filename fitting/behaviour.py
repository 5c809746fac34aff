"""Measure behaviour in many regions: `python fitting/behaviour.py FOLDER OUT.json`.

FOLDER holds weekly.csv (region, week_ending, cases, deaths, activity, stringency), populations.csv
(region, population) and perhaps serology.csv (region, date, tested, positive). The studies are
in us/, and us-states.md describes them and the keys of the result.
"""

import argparse
import csv
import json
import math
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxepi as je

STUDIES = Path(__file__).parent / "us"
PLACEBOS, YEAR = 12, 365.25
OF_ACTIVITY = ["zeta", "epsilon", "fatigue_rate", "orders", "noise_sd", "drift_baseline"]
OF_EPIDEMIC = ["omega", "activity_power", "dispersion", "death_dispersion", "survey_concentration"]
OF_EPIDEMIC += ["drift_beta", "drift_fatality"]
TIES = {
    "activity": {"share": OF_ACTIVITY},
    "joint": {"share": OF_ACTIVITY + OF_EPIDEMIC, "pool": ["k", "beta", "fatality"]},
}
# Each key of the result: the study and the parameter that give it, and how.
KEYS: dict[str, tuple[str, str, Callable[[float], float]]] = {
    "zeta": ("activity", "zeta", lambda x: x),
    "delay": ("activity", "epsilon", lambda x: 1 / x),
    "fatigue": ("activity", "fatigue_rate", lambda x: YEAR * x),
    "policy": ("activity", "orders", lambda x: -x),
    "reported": ("joint", "k", lambda x: x),
    "beta": ("joint", "beta", lambda x: x),
}


def study_of(name: str, folder: Path, region: str) -> je.Study:
    """One of the studies, with its files taken from `folder`."""

    def replaced(key: re.Match) -> str:
        value = (folder.resolve() / key[2]).as_posix() if key[1] == "file" else region
        return f"{key[1]} = {json.dumps(value, ensure_ascii=False)}"

    text = re.sub(r'(file|region) = "(.*?)"', replaced, (STUDIES / name).read_text("utf-8"))
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch) / name).write_text(text, "utf-8")
        return je.load_study(path)


def fit_study(name: str, folder: Path, **options: Any) -> je.PooledFit:
    """A study opens on one region, which pooling replaces by each. The first may lack its data."""
    with (folder / "weekly.csv").open(encoding="utf-8-sig", newline="") as file:
        regions = dict.fromkeys(row["region"] for row in csv.DictReader(file) if row.get("region"))
    errors = []
    for region in regions:
        try:
            study = study_of(f"{name}.toml", folder, region)
        except je.InputError as error:
            errors.append(error)
        else:
            return study.fit_pooled("region", method="map", **TIES[name], **options)
    raise errors[0] if errors else je.InputError(f"{file.name} needs the column region. Add it.")


def has_serology(folder: Path) -> bool:
    path = folder / "serology.csv"
    return path.is_file() and len(path.read_bytes().split()) > 1


def results(fits: dict) -> dict:
    test = fits["activity"].feedback or {}
    found = {key: test.get(key) for key in ("gain", "found")}
    found["placebo"] = [x if math.isfinite(x) else None for x in test.get("placebo", ())]
    for key, (study, name, convert) in KEYS.items():
        if fit := fits.get(study):
            row = (fit.pooled | fit.shared)[name]
            low, high = sorted(convert(row[end]) for end in ("low", "high"))
            found[key] = {"estimate": convert(row["estimate"]), "low": low, "high": high}
    found["failed"] = {name: fit.failed for name, fit in fits.items()}
    found["warnings"] = {name: [x._asdict() for x in fit.warnings] for name, fit in fits.items()}
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path, metavar="OUT.json")
    given, fits = parser.parse_args(), {}
    studies = {"activity": PLACEBOS} | ({"joint": 0} if has_serology(given.folder) else {})
    try:
        given.out.parent.mkdir(parents=True, exist_ok=True)
        for name, placebos in studies.items():
            fits[name] = fit_study(name, given.folder, placebo=placebos)
            print(f"{name}: {fits[name]}", flush=True)
            # After each study, so that a failure of the second does not lose the first.
            scratch = given.out.with_name(f".partial-{given.out.name}")
            scratch.write_text(json.dumps(results(fits), indent=1), "utf-8")
            scratch.replace(given.out)
    except (je.InputError, je.ConvergenceError, OSError, UnicodeError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
