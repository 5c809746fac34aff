"""Opening each kind of study, saved fit and saved sweep that a release could write."""

from pathlib import Path

import jaxepi as je
from usage import since

FOLDER = Path("1bd84db")


def opened(path):
    line = je.Model(lambda t, y, p: [p["w"][1]], ["X"], initial=lambda p: [p["w"][0]])
    return je.load_fit(path, model=line if path.stem == "own-map" else None)


@since("1bd84db")
def saved_fits(run):
    return {path.stem: opened(path) for path in sorted(FOLDER.glob("*.nc"))}


@since("1bd84db")
def saved_sweeps(run):
    return {path.stem: je.load_sweep(path) for path in sorted(FOLDER.glob("*.zarr"))}


@since("1bd84db")
def study_files(run):
    studies = {path.stem: je.load_study(path) for path in sorted(FOLDER.glob("*.toml"))}
    return {
        name: {"model": study.model, "parameters": sorted(study.parameters), "title": study.title}
        for name, study in studies.items()
    }


@since("1bd84db", slow=True)
def saved_fits_in_use(run):
    return {path.stem: je.forecast(opened(path), 7) for path in sorted(FOLDER.glob("*.nc"))}
