"""Values by name, for the whole population and for each group."""

from collections.abc import Iterator, MutableMapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxepi.custom_types import Params, PyTree
from jaxepi.errors import InputError
from jaxepi.models.arrays import is_list, shape_of
from jaxepi.models.groups.groups import Groups, member, split
from jaxepi.models.parameters import View

_NO_WHOLE = "{0} sets one group's {1}. Give {1} too, for the others."


@jax.tree_util.register_pytree_node_class
class ByGroup(MutableMapping[str, Any]):
    """A mapping in which "I" is the whole and "I[young]" one group.

    `parts["I"]` holds all the groups along its last axis, so compiled code sees two arrays for a
    name however many groups there are.
    """

    def __init__(self, groups: Sequence[str], wholes: Params, parts: Params) -> None:
        self.groups, self.wholes, self.parts = tuple(groups), dict(wholes), dict(parts)

    def tree_flatten(self) -> tuple[PyTree, tuple[str, ...]]:
        return (self.wholes, self.parts), self.groups

    @classmethod
    def tree_unflatten(cls, groups: tuple[str, ...], leaves: PyTree) -> "ByGroup":
        return cls(groups, *leaves)

    def __getitem__(self, name: str) -> Any:
        if name in self.wholes or name not in self:
            return self.wholes[name]
        whole, group = split(name)
        return self.parts[whole][..., self.groups.index(str(group))]

    def __contains__(self, name: object) -> bool:
        whole, group = split(str(name))
        return name in self.wholes or (whole in self.parts and group in self.groups)

    def __setitem__(self, name: str, value: Any) -> None:
        self.wholes[name] = value

    def __delitem__(self, name: str) -> None:
        del self.wholes[name]
        self.parts.pop(name, None)

    def __iter__(self) -> Iterator[str]:
        members = (member(name, group) for name in self.parts for group in self.groups)
        return iter(dict.fromkeys([*self.wholes, *members]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __or__(self, other: Params) -> "ByGroup":
        more = other if isinstance(other, ByGroup) else ByGroup(self.groups, other, {})
        return ByGroup(self.groups, self.wholes | more.wholes, self.parts | more.parts)

    def __ror__(self, other: Params) -> "ByGroup":
        return ByGroup(self.groups, other, {}) | self


def check_elements(groups: Groups, params: Params) -> None:
    for name, value in params.items():
        whole, group = split(name)
        if group is None:
            continue
        groups.index(group)
        if whole not in params:
            raise InputError(_NO_WHOLE.format(name, whole))
        if jax.numpy.ndim(value):
            raise InputError(f"{name} is one group's {whole}. Give one number.")


def with_elements(groups: Groups | None, given: Params) -> dict[str, Any]:
    """Values or priors, with each that is named like "zeta[old]" put in its list."""
    found = dict(given)
    for name in given if groups else ():
        whole, group = split(name)
        if groups and group is not None:
            if whole not in found:
                raise InputError(_NO_WHOLE.format(name, whole))
            others, shape = found[whole], shape_of(found[whole])
            listed = is_list(others) or isinstance(others, np.ndarray | jax.Array)
            # One unknown for all the groups must not become one for each.
            if not (listed or isinstance(others, Real)) or shape not in ((), (len(groups),)):
                raise InputError(f"To set {name}, give {whole} as one number, or as a list.")
            found[whole] = list(others) if shape else [others] * len(groups)
            found[whole][groups.index(group)] = found.pop(name)
    return found


class Elements(View):
    """Parameters, in which one named like "zeta[old]" sets that group's value of zeta."""

    def __init__(self, params: Params, groups: Groups) -> None:
        self.params, self.groups = params, groups

    def __getitem__(self, name: str) -> Any:
        value = self.params[name]
        for key in self.params:
            whole, group = split(key)
            if group is not None and whole == name:
                chosen = [at == self.groups.index(group) for at in range(len(self.groups))]
                value = jax.numpy.where(jax.numpy.array(chosen), self.params[key], value)
        return value

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.params if split(name)[1] is None)
