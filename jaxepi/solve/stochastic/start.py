"""What random runs need that the equations do not: a population, whole people, and the drift."""

import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.errors import InputError, Notice
from jaxepi.models.flows.events import Events
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, as_float, is_traced
from jaxepi.solve.stochastic.batch import Batch, whole_people
from jaxepi.solve.stochastic.process import MOST_PEOPLE, JumpProcess

_POPULATION = Parameter(1.0, MOST_PEOPLE / 4, "the number of people")


def drift_values(
    model: Model, params: Params, required: bool = False
) -> tuple[dict[str, Numbers], list[Notice]]:
    """The parameters of the drifts, which `Model.bind` leaves out, and a word on any not given."""
    values, notices = {}, []
    for drift in model.drift:
        for name, kind in drift.parameters().items():
            if name in params:
                values[name] = as_float(name, params[name])
                if not is_traced(values[name]):
                    kind.check(name, values[name])
            elif required:
                raise InputError(f"The drift of {drift.on} needs {name}. Add it to the parameters.")
            else:
                message = f"{drift.on} does not drift, since {name} has no value."
                notices.append(Notice("drift-held", message))
    return values, notices


def head_count(model: Model, y: Numbers) -> Scalar:
    return y[np.isin(model.states, model.hosts)].sum()


def people_in_a_unit(model: Model, params: Params, population: Scalar | None) -> Numbers:
    """What turns the model's states into people."""
    own = params.get("population")
    if model.units == "people":
        own = None if population is None else head_count(model, model.start(params))
    elif own is None and model.declaration:
        own = dict(model.declaration.written).get("population")
    if population is None and own is None and model.groups and model.units == "fractions":
        population = model.groups.population
    if population is None and own is None and model.units == "fractions":
        raise InputError(
            "Chance depends on how many people there are, and the model is in fractions. Give "
            "population=N, or in a study, population in [model]."
        )
    if population is None and own is None:
        return np.ones(())
    population = as_float("population", own if population is None else population)
    if population.ndim:
        raise InputError("population must be one number. Use jax.vmap or a sweep for many.")
    if not is_traced((own, population)):
        _POPULATION.check("population", population)
        if own is not None and abs(own - population) > 0.05 * population:
            raise InputError(
                f"The model has a population of its own, {float(own):,.0f}, and not "
                f"{float(population):,.0f}. Change it there."
            )
    return population if model.units == "fractions" else np.ones(())


def susceptible(events: Events, counts: Array) -> Array:
    """The people in the states from which infection takes them; everyone, if it names none."""
    sources = np.setdiff1d(events.sources[events.infects], -1)
    return (counts[sources] if sources.size else counts).sum(axis=0)


def rounded_away(process: JumpProcess, y0: Array, first: Batch) -> Array:
    """Whether each run lost the infection of `y0` in becoming whole people."""
    return (process.infected(y0) > 0) & (process.infected(first.counts) == 0)


def check_start(model: Model, params: Params, y0: Numbers, unit: Scalar) -> list[Notice]:
    """Refuse a start that whole people cannot make, and say if rounding changes it much."""
    amounts = np.asarray(y0)[: model.events(params).counted] * float(unit)
    if (wrong := ~((amounts > -1e-12 * abs(amounts).sum()) & (amounts < MOST_PEOPLE / 2))).any():
        raise InputError(
            f"Runs cannot start with {amounts[wrong][0]:g} people in "
            f"{model.states[wrong.argmax()]}. Check the initial states and the population."
        )
    at = model.infected_index
    meant, whole = amounts[at].sum(), np.asarray(whole_people(amounts, model.groups))[at].sum()
    if meant > 0 and whole == 0:
        seeds = [name for name in model.seeds if name in params] or ["an infected state"]
        one = f"1/{float(unit):.10g}" if model.units == "fractions" else "1"
        raise InputError(
            f"The model starts with {meant:.3g} people infected, which rounds to nobody. For one "
            f"case, set {seeds[0]} to {one}."
        )
    message = f"The model starts with {meant:.3g} people infected, and the runs with {whole:.0f}."
    return [Notice("rounded-start", message)] if abs(whole - meant) > 0.05 * meant else []
