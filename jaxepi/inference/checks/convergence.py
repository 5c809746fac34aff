"""Whether the search reached an optimum, and whether that is the only one."""

from collections.abc import Iterable

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.posterior.posterior import Posterior


def contrast(density: Posterior, point: Point, reference: Point) -> str:
    """The parameters in which `point` differs most from `reference`, and its attack rate."""
    order = np.argsort(-np.abs(point.z - reference.z) / density.unit)[:3]
    values = density.space.values(point.z)
    words = ", ".join(f"{density.space.names[i]} = {values[i]:.3g}" for i in order)
    return words + (f"; attack rate {point.aux:.1%}" if np.isfinite(point.aux) else "")


def optimum_notices(density: Posterior, mode: Mode, method: str) -> list[Notice]:
    notices = []
    if not mode.converged and method != "nuts":
        message = (
            "The optimiser stopped short of an optimum. Fix weakly determined parameters, or use "
            "priors."
        )
        notices.append(Notice("not-converged", message))
    if mode.others:
        others = " and ".join(
            f"({contrast(density, other, mode.point)}), lower by "
            f"{max(other.value - mode.point.value, 0):.2f}"
            for other in mode.others
        )
        message = (
            f"There are distinct optima. Beside the one reported is {others} in log density. "
            "The intervals may describe the best one alone."
        )
        notices.append(Notice("multimodal", message))
    return notices


def why_no_findings(warnings: Iterable[Notice], method: str) -> tuple[str, str] | None:
    """The warning for which none of a fit's numbers is to be quoted, and what such a fit does.

    Chains that mix slowly still describe the posterior roughly, but a search cut short does not.
    """
    codes = {code for code, _ in warnings}
    if "poor-fit" in codes:
        return "poor-fit", "misses the data"
    if "not-converged" in codes and method in ("map", "mle"):
        return "not-converged", "did not converge"
    return None


def search_notice(density: Posterior, misfits: list[Notice], starts: int) -> list[Notice]:
    """Over many waves, only residuals with no pattern show that the best optimum was found."""
    patterned = any(code in ("poor-fit", "correlated-residuals") for code, _ in misfits)
    message = (
        "A series of many waves has many optima, and this one leaves a pattern in the residuals, "
        f"so a better one may exist. Try other seeds, and more than {starts} starts."
    )
    uncertain = patterned and density.likelihood.windows()
    return [Notice("search-uncertain", message)] if uncertain else []
