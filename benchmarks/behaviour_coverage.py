"""Do the intervals of fitting/behaviour.py cover, and is behaviour found only where it is?

`python benchmarks/behaviour_coverage.py STUDY WORLDS [FIRST_SEED]` fits simulated worlds by the
study `activity` or `joint`. The first is also fitted to as many worlds with no behaviour.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from behaviour_worlds import write_world
from scipy.stats import binomtest

sys.path.insert(0, str(Path(__file__).parents[1] / "fitting"))
from behaviour import KEYS, PLACEBOS, fit_study

# Placebos are most of the cost, and are run only where one could match the gain.
BEYOND_PLACEBOS = 25


def trial(study: str, seed: int, behaviour: bool) -> dict:
    """The verdict on one world; and for each key its truth, estimate and 90% interval."""
    with tempfile.TemporaryDirectory() as folder:
        truth = write_world(Path(folder), seed, behaviour)
        fit = fit_study(study, Path(folder), progress=False)
        found = study == "activity" and fit.feedback and fit.feedback["found"]
        if found and fit.feedback["gain"] < BEYOND_PLACEBOS:
            fit = fit_study(study, Path(folder), placebo=PLACEBOS, progress=False)
    test, rows = fit.feedback or {"gain": np.nan, "found": False}, fit.pooled | fit.shared
    found = {"seed": seed, "behaviour": behaviour, "gain": test["gain"], "found": test["found"]}
    found["best placebo"] = max(test.get("placebo", [-np.inf]))
    for key, (source, name, convert) in KEYS.items():
        if source == study and (behaviour or key == "policy"):
            ends = np.quantile(convert(fit.posterior["posterior"][name].values), [0.05, 0.95])
            found[key] = [float(truth[key]), convert(rows[name]["estimate"]), *ends.tolist()]
    return found | {"warnings": sorted({code for code, _ in fit.warnings})}


def summarise(trials: list[dict]) -> None:
    print(f"{len(trials)} worlds: behaviour found in {sum(each['found'] for each in trials)}")
    for key in (key for key in KEYS if key in trials[0]):
        truth, estimate, low, high = np.transpose([each[key] for each in trials])
        covered = int(((low <= truth) & (truth <= high)).sum())
        chance = binomtest(covered, len(trials), 0.9).pvalue
        print(
            f"  {key}: {covered} cover (p = {chance:.2f} at 90%), median estimate/truth "
            f"{np.median(estimate / truth):.2f}, width/truth {np.median((high - low) / truth):.2f}"
        )
    for code in sorted({code for each in trials for code in each["warnings"]}):
        print(f"  {code}: {sum(code in each['warnings'] for each in trials)}")


def main(study: str, worlds: str, first: str = "0") -> None:
    kinds: dict[bool, list[dict]] = {True: [], False: []} if study == "activity" else {True: []}
    for seed in range(int(first), int(first) + int(worlds)):
        for behaviour, trials in kinds.items():
            trials.append(trial(study, seed, behaviour))
            print(json.dumps(trials[-1] | {"cpu": time.process_time()}), file=sys.stderr)
    for trials in kinds.values():
        summarise(trials)


if __name__ == "__main__":
    main(*sys.argv[1:])
