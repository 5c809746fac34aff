"""How many turns a function's open loops take, found by running a GPU's path on the CPU."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax._src.source_info_util import user_frame
from jax.extend.core import Literal, jaxprs_in_params

from jaxepi.compat.primitives import written_out

type Counts = dict[str, Array]  # At each place, how often a loop began, and all its turns.


def _place(equation: Any, outer: str) -> str:
    frame = user_frame(equation.source_info.traceback)
    place = f"{Path(frame.file_name).name}:{frame.start_line}"
    return f"{outer}'" if place == outer.rstrip("'") else place


def _open_loops(equation: Any, outer: str) -> set[str]:
    plain, is_loop = written_out(equation), equation.primitive.name == "while"
    place = _place(equation, outer) if is_loop else outer
    inside = [plain] if plain else jaxprs_in_params(equation.params)
    inner = (_open_loops(each, place) for jaxpr in inside for each in jaxpr.eqns)
    return ({place} if is_loop else set()).union(*inner)


def _while(equation: Any, inputs: list, counts: Counts, outer: str) -> tuple[list, Counts]:
    given, place = equation.params, _place(equation, outer)
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def going(state: list) -> Array:
        return _run(given["cond_jaxpr"], inputs[:first] + state, counts, place)[0][0]

    def turn(carry: tuple[list, Counts]) -> tuple[list, Counts]:
        state, counts = carry
        moved, counts = _run(given["body_jaxpr"], inputs[first:second] + state, counts, place)
        if (lanes := going(state)).ndim:  # Under `vmap`, points that are done stay as they are.
            moved = [
                lax.select(lax.broadcast_in_dim(lanes, new.shape, range(lanes.ndim)), new, old)
                for new, old in zip(moved, state, strict=True)
            ]
        return moved, counts | {place: counts[place] + np.array([0, 1])}

    start = inputs[second:], counts | {place: counts[place] + np.array([1, 0])}
    return lax.while_loop(lambda carry: going(carry[0]).any(), turn, start)


def _scan(equation: Any, inputs: list, counts: Counts, outer: str) -> tuple[list, Counts]:
    given = equation.params
    fixed, state, rows = map(list, given["ft_in"].update(inputs).unpack())

    def turn(carry: tuple[list, Counts], row: list) -> tuple[tuple[list, Counts], list]:
        found, counts = _run(given["jaxpr"], fixed + carry[0] + row, carry[1], outer)
        return (found[: len(state)], counts), found[len(state) :]

    (state, counts), rows = lax.scan(turn, (state, counts), rows, given["length"], given["reverse"])
    return state + rows, counts


def _counted(equation: Any, inputs: list, counts: Counts, outer: str) -> tuple[list, Counts]:
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name in ("while", "scan"):
        return (_while if name == "while" else _scan)(equation, inputs, counts, outer)
    if plain := written_out(equation):
        return _run(plain, inputs, counts, outer)
    if name != "cond":  # A call.
        return _run(*inner, inputs, counts, outer)
    if platforms := equation.params.get("branches_platforms"):
        mine = next(at for at, each in enumerate(platforms) if each is None or "cuda" in each)
        return _run(inner[mine], inputs[1:], counts, outer)
    branches = [lambda *given, each=each: _run(each, *given, outer) for each in inner]
    return lax.switch(inputs[0], branches, inputs[1:], counts)


def _run(jaxpr: Any, inputs: list, counts: Counts, outer: str = "") -> tuple[list, Counts]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *inputs], strict=True))

    def read(var: Any) -> Array:
        return jnp.asarray(var.val, var.aval.dtype) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        arguments, primitive = list(map(read, equation.invars)), equation.primitive
        if _open_loops(equation, outer):
            found, counts = _counted(equation, arguments, counts, outer)
        else:
            found = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
            found = found if primitive.multiple_results else [found]
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars)), counts


def mean_turns(jaxpr: Any, *arguments: Any) -> dict[str, float]:
    """The turns that each open loop takes once it is entered, by its file and line."""
    places = set().union(*(_open_loops(equation, "") for equation in jaxpr.eqns))
    none = dict.fromkeys(sorted(places), np.zeros(2, int))
    counts = jax.jit(lambda inputs: _run(jaxpr, inputs, none)[1])(jax.tree.leaves(arguments))
    return {place: int(turns) / max(int(began), 1) for place, (began, turns) in counts.items()}
