"""A page that needs no network, from a template. Every value that goes into it is escaped."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from jaxepi.report.findings import figure
from jaxepi.support.files import atomic_path, user_path


def write_page(template: str, path: str | Path, **values: Any) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxepi.report", "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": figure,
        "exact": lambda v: "missing" if np.isnan(v) else f"{v:,.10g}",
    }
    page = environment.get_template(template).render(values)
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return user_path(path)
