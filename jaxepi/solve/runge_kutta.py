"""What the explicit and the implicit solvers share."""

import typing
from typing import ClassVar

import diffrax

from jaxepi.compat.tableaus import Tableau, tableau
from jaxepi.custom_types import PyTree


class AbstractRungeKutta(diffrax.AbstractAdaptiveSolver):
    """Our own steps, with the tableau of a `method` of diffrax. Its state is the last slope."""

    method: PyTree
    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def tableau(self) -> Tableau:
        return typing.cast(Tableau, tableau(self.method.__class__))

    def order(self, terms: PyTree) -> int | None:
        return self.method.order(terms)

    def func(self, terms: PyTree, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)
