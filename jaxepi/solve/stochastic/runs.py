"""Random runs as a result, and what is asked of them: take-off, final size, time to extinction."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np

from jaxepi.custom_types import Numbers, Scalar
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.models.groups.groups import split
from jaxepi.models.parameters import Parameter, is_traced
from jaxepi.support.tables import DataFrame, by_row, labelled, through_runs

if TYPE_CHECKING:
    import xarray as xr

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


def take_off_threshold(susceptible: Scalar) -> Scalar:
    """The size of the largest outbreaks at R0 = 1 (Martin-Löf, J. Appl. Probab. 35:671, 1998)."""
    return (susceptible ** (2 / 3) + 1e-6) // 1


class Share(NamedTuple):
    """A probability estimated from runs, with Wilson's 95% interval."""

    probability: float
    low: float
    high: float

    @classmethod
    def of(cls, happened: np.ndarray) -> "Share":
        p, slack = float(happened.mean()), 1.96**2 / happened.size
        reach = float(np.sqrt(slack * p * (1 - p) + slack**2 / 4))
        low, high = ((p + slack / 2 + side * reach) / (1 + slack) for side in (-1, 1))
        return cls(p, float(np.clip(low, 0, p)), float(np.clip(high, p, 1)))

    def __str__(self) -> str:
        return f"{self.probability:.1%} ({self.low:.1%} to {self.high:.1%})"


class Runs(eqx.Module):
    """Random runs at the times `t`. `runs[NAME]` has a row for each run.

    Compartments are in people. So are "incidence" and each flow, whose entry i covers `t[i]` to
    `t[i + 1]`. M, other definitions and any parameter that drifts are as the equations have them.
    For each run:

    - `final_size`: the people infected from time 0 to the last time.
    - `extinct_at`: the day on which nobody was left infected, or infinity if that never came.
    - `ongoing`: whether somebody is infected at the last time.
    - `ok`: false if the run failed under jit or vmap. It then holds NaN.
    """

    t: Numbers
    values: dict[str, Numbers]
    final_size: Numbers
    extinct_at: Numbers
    ongoing: Numbers
    ok: Numbers
    _threshold: Numbers
    _people: tuple[str, ...] = eqx.field(static=True)
    _notices: tuple[Notice, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Numbers:
        if name not in self.values:
            raise KeyError(f"The runs have no '{name}'. {suggest(str(name), self.values)}")
        return self.values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def in_people(self, name: str) -> bool:
        """Whether the quantity `name` counts people, and is not in the model's own units."""
        return name in self._people or split(name)[0] in self._people

    def by_group(self) -> "xr.Dataset":
        """What is known for each group, along the dimensions `run`, `t` and `group`."""
        return labelled(self.values, {"run": np.arange(self.ok.shape[-1]), "t": self.t})

    def _require_plain(self) -> None:
        if np.ndim(self.ok) != 1:
            raise InputError(
                "These runs come from vmap. Take one set, as in "
                "jax.tree.map(lambda x: x[0], runs), or use their arrays."
            )
        if not np.all(self.ok):
            raise InputError(
                f"{np.sum(~self.ok)} runs failed, and a summary of the rest would be biased. Run "
                "them outside jit to see why."
            )

    @property
    def threshold(self) -> int:
        """The usual one of `take_off`: the number susceptible at time 0, to the power 2/3."""
        return int(np.max(self._threshold))

    def take_off(self, threshold: float | None = None) -> Share:
        """The chance that more than `threshold` people are infected, with its 95% interval."""
        self._require_plain()
        threshold = self.threshold if threshold is None else threshold
        Parameter(0.0).check("threshold", threshold)
        return Share.of(np.asarray(self.final_size) > threshold)

    def extinction(self, day: float | None = None) -> Share:
        """The chance that the infection has died out by `day`, by default the last one."""
        self._require_plain()
        last = float(self.t[-1])
        Parameter(0.0, last, "the runs end there").check("day", last if day is None else day)
        return Share.of(np.asarray(self.extinct_at) <= (last if day is None else day))

    def quantiles(self, name: str, levels: Sequence[float] = LEVELS) -> np.ndarray:
        """Of the quantity `name` over the runs, at the probabilities `levels`, and by time."""
        self._require_plain()
        Parameter(0.0, 1.0).check("levels", np.asarray(levels))
        return np.quantile(self[name], levels, axis=0, method="inverted_cdf")

    def summary(self) -> DataFrame:
        """Quantiles of the final size, and of the day of extinction: infinite if not seen."""
        self._require_plain()
        size, day = np.asarray(self.final_size), np.asarray(self.extinct_at)
        major = size > self.threshold
        samples = {"final size": size, "day of extinction": day}
        if 0 < major.mean() < 1:
            for name, values in dict(samples).items():
                samples |= {f"{name}, minor": values[~major], f"{name}, major": values[major]}
        rows = {
            name: [
                len(x),
                x.mean() if x.max() < np.inf else np.nan,
                *np.quantile(x, LEVELS, method="inverted_cdf"),
            ]
            for name, x in sorted(samples.items(), key=lambda row: row[0].startswith("day"))
        }
        columns = ["runs", "mean", *(f"{level:.1%}".replace(".0", "") for level in LEVELS)]
        return by_row(rows, columns)

    def to_pandas(self) -> DataFrame:
        """A row for each run and time; a flow is that of the interval starting there."""
        self._require_plain()
        return through_runs(self.t, self.values)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        if not (going := int(np.sum(self.ongoing))):
            return self._notices
        message = (
            f"{going:,} of {self.ok.size:,} runs still have somebody infected on day "
            f"{float(np.max(self.t)):g}, so their final size is that so far."
        )
        if undecided := int(np.sum(self.ongoing & (self.final_size <= self.threshold))):
            message += f" {undecided:,} of them may yet take off."
        return (*self._notices, Notice("outbreak-ongoing", message))

    def describe(self) -> str:
        """The result as text, without its warnings."""
        last = float(self.t[-1])
        table = self.summary().to_string(
            na_rep="",
            float_format=lambda x: (
                f"{x:,.{int(x < 1000 and x % 1 > 0)}f}" if x < np.inf else "later"
            ),
        )
        return (
            f"{len(self.ok):,} random runs of {last:g} days.\n"
            f"Take off, infecting over {self.threshold:,}: {self.take_off()}.\n"
            f"Die out by day {last:g}: {self.extinction()}.\n{table}"
        )

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.ok) != 1 or not np.all(self.ok):
            return f"Runs({', '.join(self.values)} in runs of shape {np.shape(self.ok)})"
        return "\n".join([self.describe(), *map(str, self.warnings)])
