"""A declaration copied over groups. Each term is computed once, as a vector along the groups.

States are shares of the whole population, or head counts, so that they add up. A rate sees its
group as if that were the whole population: each state over the group's share. Alike groups then
behave as one, whatever the flows.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, Scalar, State, StateLike, Time
from jaxepi.errors import InputError
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration, integrand, total
from jaxepi.models.flows.draft import MAX_STATES
from jaxepi.models.flows.graph import Edge, Names
from jaxepi.models.flows.scope import Scope
from jaxepi.models.flows.terms import ACROSS, Call, Node, Term, walk
from jaxepi.models.groups.groups import Groups, member, split
from jaxepi.models.groups.head_counts import HeadCounts
from jaxepi.models.groups.mixing import mixed
from jaxepi.models.groups.reader import Reader, is_a
from jaxepi.models.groups.values import ByGroup, Elements
from jaxepi.models.kernels import solve_instant, solve_instant_coupled
from jaxepi.models.parameters import View

# With fewer groups, a product that XLA fuses is quicker than a call to its matrix library.
_MOST_FUSED = 32


class _Mapped(View):
    """A mapping whose values pass through `change(name, value)` as they are read."""

    def __init__(self, params: Params, change: Callable[[str, Any], Any]) -> None:
        self.params, self.change = params, change

    def __getitem__(self, name: str) -> Any:
        return self.change(name, self.params[name])


class _GroupScope(Scope):
    """Each value is one number for all the groups, or a vector along them."""

    groups: Groups

    def across(self, operator: str, value: Scalar) -> Scalar:
        shares, matrix = self.groups.shares, self.groups.matrix
        if operator == "everyone":
            return (shares * value).sum() if np.ndim(value) else value
        if operator == "among_contacts":
            each = matrix.sum(axis=1, keepdims=True)
            # A group that meets nobody keeps its own value, at which its rates are finite.
            matrix = np.where(each > 0, matrix / np.where(each > 0, each, 1), np.eye(len(shares)))
        value = jnp.broadcast_to(value, shares.shape)
        return (matrix * value).sum(axis=1) if len(shares) <= _MOST_FUSED else matrix @ value

    def _find(self, name: str) -> Scalar:
        value = super()._find(name)
        if np.shape(value) not in ((), (len(self.groups),)):
            raise InputError(
                f"{name} has {' by '.join(map(str, np.shape(value)))} values, and there are "
                f"{len(self.groups)} groups. Give one number, or one for each group."
            )
        return value

    def _fixed_point(self, message: Callable[[Array], Array]) -> Array:
        if self.groups.news == "shared":
            return super()._fixed_point(message)
        heard = graph.reads(["message"], self.named)
        terms = (x for name in heard & self.named.keys() for x in walk(self.named[name]))
        across = graph.reads([x for x in terms if is_a(x, *ACROSS)], self.named)
        solve = solve_instant_coupled if "M" in across or "state" in heard else solve_instant
        return solve(message, self.groups.shares.shape)

    def _call(self, call: Call) -> Scalar:
        """A user's function is written for one group, and sees single numbers."""
        arguments = self._arguments(call)

        def in_group(index: Array) -> Array:
            def own(_: str, value: Any) -> Any:
                if isinstance(value, Mapping):
                    return _Mapped(value, own)
                along = np.shape(value) == (len(self.groups),)
                return jnp.asarray(value)[index] if along else value

            return jnp.asarray(call.function(*(own("", x) for x in arguments)), float)

        return jax.vmap(in_group)(jnp.arange(len(self.groups)))


def _as_one(name: str) -> Any:
    return property(lambda self: getattr(self.one, name))


@dataclass(frozen=True, repr=False, eq=False)
class Grouped(Declaration):
    """`one` for each of the `groups`. States and the ends of flows are named like "S[young]".

    The rates, definitions and starts are those of `one`.
    """

    one: Declaration = field(kw_only=True)
    groups: Groups = field(kw_only=True)

    @classmethod
    def of(cls, declaration: Declaration, groups: Groups) -> "Grouped":
        one, own = mixed(declaration, groups.news == "shared"), groups.memory == "own"
        if one.kernel == "fixed" and own:
            raise InputError(
                "A fixed delay has one M, so it cannot go with local news or a memory for each "
                "group. Use an Erlang kernel of high order, which is close to one."
            )
        if one.reports and groups.news != "shared":
            raise InputError(
                "Everyone hears the same reported series, so hears cannot go with local news. "
                "Keep one."
            )
        if (size := len(one.compartments) * len(groups)) > MAX_STATES:
            raise InputError(
                f"{len(groups)} groups give this model {size:,} states, and it may have "
                f"{MAX_STATES}. Merge the groups into fewer."
            )
        if not own:
            pooled = tuple((k, Node("everyone", (term,))) for k, term in one.auxiliary)
            one = dataclasses.replace(one, auxiliary=pooled)
        return cls._copied(one, groups)

    @classmethod
    def _copied(cls, one: Declaration, groups: Groups) -> "Grouped":
        def end(state: str | None, group: str) -> str | None:
            return state and member(state, group)

        parts = {each.name: getattr(one, each.name) for each in dataclasses.fields(one)}
        parts |= {x: groups.members(parts[x]) for x in ("compartments", "infected", "hosts")}
        parts["memory"] = groups.members(one.memory) if groups.memory == "own" else one.memory
        parts["flows"] = tuple(
            flow._replace(source=end(flow.source, group), target=end(flow.target, group))
            for flow in one.flows
            for group in groups.names
        )
        parts |= {"written": (*one.written, ("groups", groups)), "check": _check}
        return cls(**parts, one=one, groups=groups)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouped) and (self.one, self.groups) == (other.one, other.groups)

    def __hash__(self) -> int:
        return hash((self.one, len(self.groups)))

    def __repr__(self) -> str:
        return f"{self.one!r} in {self.groups!r}"

    rates, named, infections, sums = map(_as_one, ("rates", "named", "infections", "sums"))
    seeds, always_seeded, names_read = map(_as_one, ("seeds", "always_seeded", "names_read"))
    has_functions, has_feedback = map(_as_one, ("has_functions", "has_feedback"))
    switch_times, changes = map(_as_one, ("switch_times", "changes"))

    @cached_property
    def populations(self) -> tuple[Names, ...]:
        return self._in_each(self.one.populations)

    @cached_property
    def conserved(self) -> tuple[Names, ...]:
        return self._in_each(self.one.conserved)

    def _in_each(self, sets: tuple[Names, ...]) -> tuple[Names, ...]:
        names = self.groups.names
        return tuple(tuple(member(x, group) for x in each) for each in sets for group in names)

    @cached_property
    def counters(self) -> Names:
        return self.groups.members(self.one.counters)

    @cached_property
    def _head_counts(self) -> HeadCounts:
        return HeadCounts(self.one)

    @cached_property
    def amounts(self) -> set[str]:
        """The names that add up over the groups. Of any other, the whole is the mean."""
        reader = Reader(self.one)
        outputs = {name for name, term in self.reported if reader.is_amount(term)} - {"M"}
        return {*self.one.compartments, "incidence", *self.flow_names, *outputs}

    def _scaled(self, name: str, value: Any) -> Any:
        if np.shape(value) != (len(self.groups),):
            return value
        if name in self._head_counts.unsure:
            raise InputError(
                f"{name} is a list, and the flows do not show whether it counts people. Give one "
                "number, or write the model in fractions."
            )
        return value / self.groups.shares if name in self._head_counts.sure else value

    def multiplied(self, name: str, value: Any, factor: Any, group: str | None) -> Any:
        """A parameter under a policy's factor, which may be for one `group`, or differ by group."""
        if group is not None:
            chosen = np.arange(len(self.groups)) == self.groups.index(group)
            factor = jnp.where(chosen, factor, 1.0)
        # The result is a list, and a list of head counts gives each group's own.
        shared_out = np.ndim(factor) > np.ndim(value) and name in self._head_counts.sure
        return value * factor * self.groups.shares if shared_out else value * factor

    def _read(self, params: Params) -> Params:
        return _Mapped(Elements(params, self.groups), self._scaled)

    def _scope(self, named: Mapping[str, Term], params: Params, *state: Any) -> Scope:
        scope = _GroupScope(named, self._read(params), *state)
        scope.groups = self.groups
        return scope

    def _blocks(self, y: StateLike) -> list[Array]:
        """The values of each state of `one`."""
        count, memory = len(self.groups), len(self.one.memory)
        sizes = [count] * len(self.one.compartments)
        sizes += [count if self.groups.memory == "own" else 1] * memory
        blocks = jnp.split(jnp.asarray(y), np.cumsum(sizes)[:-1])
        shared = len(blocks) - memory * (self.groups.memory == "shared")
        return [*blocks[:shared], *(each[0] for each in blocks[shared:])]

    def _joined(self, values: Sequence[Scalar]) -> Array:
        """The state, or its rates, from the values within each group for each state of `one`."""
        count, shares = len(self.one.compartments), self.groups.shares
        width = len(shares) if self.groups.memory == "own" else 1
        if any(np.size(each) > width for each in values[count:]):
            raise InputError(
                "The groups share one M, so epsilon and the rest of its kernel take one number. To "
                'let them differ, give each group its own M, with memory = "own" for the groups.'
            )
        memory = [jnp.broadcast_to(each, (width,)) for each in values[count:]]
        return jnp.concatenate([*(shares * each for each in values[:count]), *memory])

    def scope(self, t: Time, y: StateLike, params: Params, xp: ModuleType = jnp) -> Scope:
        blocks, count = self._blocks(y) if len(y) else [], len(self.one.compartments)
        within = [each * (1 / self.groups.shares) for each in blocks[:count]] + blocks[count:]
        return self._scope(self.named, params, t, self.one._places, within)

    def __call__(self, t: Time, y: State, params: Params) -> Array:  # type: ignore[override]
        return self._joined(self.one.changes_in(self.scope(t, y, params)))

    def _each(self, scope: Scope, terms: Sequence[Term]) -> Array:
        return jnp.concatenate([self.groups.shares * scope.value(term) for term in terms])

    def flow_by_group(self, name: str, t: Time, y: State, params: Params) -> Array:
        if integrand(name) == "Rt":
            raise InputError("With groups, a series cannot measure Rt. Measure another quantity.")
        return self._each(self.scope(t, y, params), [self.one.rate_of(name)])

    def located(self, name: str) -> tuple[str, int | None]:
        """The plain name, and the place of the group that it names, if any."""
        whole, group = (name, None) if name in self.flow_names else split(name)
        return whole, None if group is None else self.groups.index(group)

    def flow(self, name: str, t: Time, y: State, params: Params) -> Scalar:
        whole, index = self.located(name)
        rates = self.flow_by_group(whole, t, y, params)
        return rates.sum() if index is None else rates[index]

    def rates_of(self, flows: Sequence[Edge], t: Time, y: State, params: Params) -> Array:
        terms = [flow.rate for flow in flows[:: len(self.groups)]]
        return self._each(self.scope(t, y, params), terms)

    def new_infections(self, t: Time, y: State, params: Params) -> Array:
        into = [total(f for f in self.infections if f.target == x) for x in self.one.infected]
        return self._each(self.scope(t, y, params), into)

    def initial(self, params: Params) -> Array:  # type: ignore[override]
        scope = self._scope(self.one.named_at_start, params)
        return self._joined(list(map(scope.__getitem__, self.one.states)))

    def quantities(self, t: Time, y: State, params: Params) -> ByGroup:
        shares, scope = self.groups.shares, self.scope(t, y, params)
        found = dict(zip(self.one.states, self._blocks(y), strict=True))
        amounts = self.amounts
        for name, term in self.one.levels(scope):
            if name != "Rt":  # Rt takes the next-generation matrix.
                value = jnp.asarray(scope.value(term), float)
                found[name] = shares * value if name in amounts else value
        parts = {name: value for name, value in found.items() if value.ndim}
        weighed = {k: v.sum() if k in amounts else (shares * v).sum() for k, v in parts.items()}
        return ByGroup(self.groups.names, found | weighed, parts)

    def outputs(self, t: Time, y: State, params: Params) -> dict[str, Scalar]:
        return self.quantities(t, y, params).wholes

    def state_of(self, values: ByGroup) -> Array:
        names = self.one.states
        blocks = [values.parts[x] if x in values.parts else values[x][..., None] for x in names]
        return jnp.concatenate(blocks, axis=-1)

    def breakpoints(self, params: Params) -> Array:  # type: ignore[override]
        days = map(self._scope(self.named, params).value, self.switch_times)
        return jnp.concatenate([jnp.ravel(each) for each in days])

    def intensities(self, params: Params) -> dict[str, Scalar]:
        return {name: self._scope(self.named, params).value(term) for name, term in self.noises}

    def derived(self, params: Params) -> dict[str, Scalar]:
        found = self.one.derived(Elements(params, self.groups))
        if self.kernel == "fixed" and np.ndim(found["mean_delay"]):
            raise InputError(
                "A fixed delay is the same for every group. Give one number, or use an Erlang "
                "kernel with an epsilon for each group."
            )
        return found

    def wholly_susceptible(self, y: State, like: State | None = None) -> Array:
        size, like = len(self.compartments), y if like is None else like
        columns = (each[:size].reshape(-1, len(self.groups)) for each in (y, like))
        return y.at[:size].set(jax.vmap(self.one.wholly_susceptible, 1, 1)(*columns).ravel())

    def with_everyone(self) -> "Grouped":
        whole = self.one.with_everyone()
        return self if whole is self.one else self._copied(whole, self.groups)

    def rewritten(self, change: Callable[[Declaration], Declaration]) -> "Grouped":
        return self._copied(change(self.one), self.groups)

    def without_feedback(self) -> "Grouped":
        return self.rewritten(Declaration.without_feedback)

    def only_told(self) -> "Grouped":
        return self.rewritten(Declaration.only_told)

    def of_group(self, params: Params, index: int) -> Params:
        """The parameters with which `one` stands for this group alone."""
        shape = (len(self.groups),)
        return _Mapped(self._read(params), lambda _, v: v[index] if np.shape(v) == shape else v)


def _check(declaration: Declaration, params: Params) -> None:
    assert isinstance(declaration, Grouped)
    one, groups = declaration.one, declaration.groups
    with jax.core.eval_context():
        alike = not any(np.ndim(value) for value in Elements(params, groups).values())
        for index, name in enumerate(groups.names[: 1 if alike else None]):
            try:
                one.check(one, dict(declaration.of_group(params, index)))
            except InputError as error:
                if alike:
                    raise
                scaled = " (scaled up to the whole population)" * (one.units == "people")
                raise InputError(f"In the group '{name}'{scaled}: {error}") from None
