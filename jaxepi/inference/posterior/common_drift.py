"""Drift that regions have in common: one path, its prior, and each region's likelihood given it."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.errors import InputError
from jaxepi.inference.density.common_path import CommonPath
from jaxepi.inference.filters.extended_on_path import on_path
from jaxepi.inference.filters.on_path import OnPath
from jaxepi.inference.observations.data import Data
from jaxepi.inference.posterior.batch import padded_alike
from jaxepi.inference.posterior.parameters import acting_parameters, starting_parameters
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.models.drift import Drift
from jaxepi.models.model import Model

# Of each drift. The cost grows as the square of their number, and at last as the cube.
_MOST_KNOTS = 200


def common_drifts(model: Model) -> tuple[Drift, ...]:
    return tuple(each for each in model.drift if each.common)


def require_one_path(regions: Mapping[str, Posterior]) -> None:
    """Refuse regions that cannot have one path, or whose filter cannot be given it."""
    (label, first), *others = regions.items()
    drifts = common_drifts(first.model)
    for name, region in others:
        if common_drifts(region.model) != drifts:
            raise InputError(
                f"{name} and {label} differ in their common drift. Give both the same."
            )
        if drifts and region.data.start != first.data.start:
            raise InputError(
                f"A common drift needs one time 0, but {name} starts on {region.data.start} and "
                f"{label} on {first.data.start}. Give start, no later than the earliest."
            )
    for region in regions.values() if drifts else ():
        if region.particles:
            raise InputError("A common drift cannot be pooled with particles. Give particles = 0.")
        if not all(each.is_lognormal for each in region.model.drift):
            raise InputError(
                "Beside a common drift, every drift has normal steps and the link log. Drop steps "
                "and link."
            )
    for each in drifts:
        if np.all(first.typical[each.sd] == 0 if isinstance(each.sd, str) else each.sd == 0):
            raise InputError(f"The common drift of {each.on} has an sd of 0. Drop it.")


def _moving(region: Posterior, params: Params) -> tuple[int, ...]:
    """The coordinates on which a step of the process can depend, apart from its noise."""
    model, data = region.model, region.data
    still: set[object] = {*data.nuisance_names(), *(each.sd for each in model.drift)}
    still |= {role for each in data.observed for role in (each.reporting, each.scale)}
    still = (still - model.usage(params).read) | starting_parameters(model, data, params)
    return tuple(at for at, name in enumerate(region.space.owners) if name not in still)


@dataclass(frozen=True, eq=False)
class PathOf:
    """The path of these `drifts`: for each in turn, its value up to each of the `knots`.

    With `behaviour`, it is told of only by the series that measure that.
    """

    drifts: tuple[Drift, ...]
    knots: np.ndarray
    behaviour: bool = False

    @classmethod
    def regions(cls, regions: Sequence[Posterior]) -> "PathOf":
        """It steps wherever an interval of a series begins, or at every few if they are many."""
        edges = [each.data.edges(x) for each in regions for x in each.data.observed]
        knots = np.unique(np.concatenate(edges))
        knots = knots[knots > 0]
        return cls(common_drifts(regions[0].model), knots[:: len(knots) // -_MOST_KNOTS][::-1])

    def prior(self, params: Params) -> tuple[np.ndarray, float]:
        """Its precision, and half the log of the determinant of that."""
        days = np.diff(self.knots, prepend=0.0)
        kept, variances = [], []
        for each in self.drifts:
            rate = float(each.reversion(params))
            spans = -np.expm1(-2 * rate * days) / (2 * rate) if rate else days
            kept.append(np.exp(-rate * days) * (np.arange(len(days)) > 0))
            variances.append(float(each.volatility(params)) ** 2 * spans)
        share, weights = np.concatenate(kept)[1:], 1 / np.concatenate(variances)
        precision, at = (
            np.diag(weights + np.append(share**2 * weights[1:], 0)),
            np.arange(len(share)),
        )
        precision[at, at + 1] = precision[at + 1, at] = -share * weights[1:]
        return precision, float(np.log(weights).sum() / 2)

    def _carried(self, model: Model) -> tuple[Model, tuple[int | None, ...]]:
        """The model with a random walk to carry each common drift: its own, or a still one."""
        walks = {each.on for each in model.drift if not (each.common or each.timescale)}
        own = [each for each in model.drift if not each.common]
        own += [Drift(x.on, 0.0, common=True) for x in common_drifts(model) if x.on not in walks]
        places = {each.on: at for at, each in enumerate(own) if not each.timescale}
        return dataclasses.replace(model, drift=own), tuple(places.get(x.on) for x in self.drifts)

    def _likelihood(
        self, region: Posterior, params: Params, moving: tuple[int, ...] = ()
    ) -> OnPath:
        model, data = region.model, region.data
        if self.behaviour and (part := behaviour_alone(model, data, params)):
            (model, data), params = part, {**params, "outliers": 0.0}
        model, carriers = self._carried(model)
        return on_path(model, data, params, self.knots, carriers, moving)

    def given(self, regions: Sequence[Posterior]) -> CommonPath:
        space, typical = regions[0].space, regions[0].typical
        moving = _moving(regions[0], typical)
        likelihoods = padded_alike([self._likelihood(each, typical, moving) for each in regions])
        names = [name for each in self.drifts for name in each.parameters()]
        places = np.flatnonzero(np.isin(space.owners, names))
        owners, values = [space.names[at] for at in places], space.values

        @functools.lru_cache(maxsize=8)
        def prior(*own: float) -> tuple[np.ndarray, float]:
            z = np.zeros(len(space.names))
            z[places] = own
            return self.prior(typical | dict(zip(owners, values(z)[places], strict=True)))

        spaces = [each.space for each in regions]
        return CommonPath(likelihoods, spaces, places, lambda z: prior(*z[places]))

    def of_behaviour(self, regions: Sequence[Posterior]) -> "PathOf | None":
        """The part that measured behaviour shows, if there is more and that part is exact."""
        if not regions[0].model.has_epidemic:
            return None
        parts = [behaviour_alone(each.model, each.data, each.typical) for each in regions]
        if not (all(parts) and parts[0]):
            return None
        part = PathOf(common_drifts(parts[0][0]), self.knots, True)
        return (
            part if part.drifts and part._likelihood(regions[0], regions[0].typical).exact else None
        )

    def places_of(self, part: "PathOf") -> np.ndarray:
        return np.repeat([each in part.drifts for each in self.drifts], len(self.knots))


def behaviour_alone(model: Model, data: Data, params: Params) -> tuple[Model, Data] | None:
    """The series that follow from what people heard, with no epidemic, and the model of those."""
    if not (model.reports and data.heard and model.declaration) or model.groups:
        return None
    apart = model.declaration.only_told().apart_from_epidemic
    observed = tuple(each for each in data.observed if each.quantity in apart)
    if not observed:
        return None
    data = dataclasses.replace(data, observed=observed, serosurveys=())
    model = data.suited(model)
    acting = acting_parameters(model, data, params) - model.supplied if model.drift else ()
    drift = [each for each in model.drift if each.on in acting]
    return (dataclasses.replace(model, drift=drift), data) if not model.has_epidemic else None
