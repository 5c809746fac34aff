"""Parameters that are arrays: their shapes, their labelled axes and the names of their elements.

An element is named as ArviZ names it: `w[3]`, `zeta[young]`, `weights[0, 2]`.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxepi.custom_types import Scalar
from jaxepi.errors import InputError, suggest

_ELEMENT = re.compile(r"([^\[·/]+)\[(?:(?!\][·/^]).)*\]", re.DOTALL)

type Shape = tuple[int, ...]
# The labels along each dimension, by its name. One number has none.
type Axes = Mapping[str, tuple[str | int, ...]]
# A number, an array, a prior, "estimate", or a list of those. A saved prior that was lost is None.
type Given = Any
# Such as `Model.axes`.
type Labeller = Callable[[str, Shape], Axes]


def plain_axes(name: str, shape: Shape) -> Axes:
    return {f"{name}_dim_{axis}": tuple(range(size)) for axis, size in enumerate(shape)}


def coordinates(axes: Axes) -> dict[str, np.ndarray]:
    """As xarray takes them."""
    return {dimension: np.array(labels) for dimension, labels in axes.items()}


def element_names(name: str, axes: Axes) -> list[str]:
    """In the order of `ravel`. One number keeps its name."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, at))}]" for at in itertools.product(*axes.values())]


def array_name(element: str) -> str:
    """The parameter to which an element belongs. Any other name, such as w[0]/k, is its own."""
    found = _ELEMENT.fullmatch(element)
    return found[1] if found else element


def by_element(
    labeller: Labeller, arrays: Mapping[str, Scalar], leading: int = 0
) -> dict[str, np.ndarray]:
    """Each element under its own name. The `leading` axes, of draws or times, stay."""
    found: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        shape = np.shape(values)
        columns = np.moveaxis(np.asarray(values).reshape(*shape[:leading], -1), -1, 0)
        found |= zip(element_names(name, labeller(name, shape[leading:])), columns, strict=True)
    return found


def locate(labeller: Labeller, shapes: Mapping[str, Shape], element: str) -> tuple[str, Shape]:
    """The parameter that `element` names, and its index there; no index for a whole parameter."""
    name = array_name(element)
    if name == element or element in shapes:
        return element, ()
    if not shapes.get(name):
        raise InputError(
            f"{element} names an element, but {name} is no array. Give its name alone."
        )
    names = element_names(name, labeller(name, shapes[name]))
    tight = [each.replace(" ", "") for each in names]
    if (wanted := element.replace(" ", "")) not in tight:
        raise InputError(f"{name} has no element {element}. {suggest(element, names)}")
    return name, tuple(map(int, np.unravel_index(tight.index(wanted), shapes[name])))


def is_list(value: object) -> bool:
    """A named tuple, such as a prior, is not one."""
    return type(value) in (list, tuple)


def shape_of(given: object) -> Shape:
    """Of a number, an array, a prior, or a list of those."""
    if isinstance(given, list | tuple) and is_list(given):
        return (len(given), *(shape_of(given[0]) if given else ()))
    shape = getattr(given, "shape", ())
    return tuple(shape() if callable(shape) else shape)


def entries(given: Given) -> Iterator[Given]:
    """The numbers, arrays and priors in a list of any depth, in order."""
    if is_list(given):
        for each in given:
            yield from entries(each)
    else:
        yield given


def check_shape(name: str, given: Given) -> None:
    if is_list(given):
        if len(set(map(shape_of, given))) > 1:
            raise InputError(f"The entries of {name} differ in length. Give each row as many.")
        for each in given:
            check_shape(name, each)
    if 0 in shape_of(given):
        raise InputError(f"{name} is empty. Give it a value.")


def placeholders(given: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Ones in the shape of each parameter, from which a model can tell which it reads."""
    return {name: np.ones(shape_of(value)) for name, value in given.items()}
