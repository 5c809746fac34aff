"""A declared model as a picture: its compartments and flows, or its equations."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from jaxepi.custom_types import Params
from jaxepi.errors import InputError
from jaxepi.models.equations import model_lines
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.graph import Edge
from jaxepi.models.model import Model
from jaxepi.plot import style

# Places are complex numbers, in units of a box's width.
_COLUMN, _ROW, _BOX = 2.7, 1.9, 1 + 0.7j
_BENDS = (0.0, 0.2, -0.2, 0.35, -0.35, 0.55, -0.55, 0.8, -0.8)
_STUBS = tuple(1.25 * np.exp(1j * np.radians(a)) for a in (-90, -50, -130, 90, 50, 130, 0, 180))
_ALONG = np.linspace(0, 1, 61)


class _Picture(NamedTuple):
    """What is drawn: each Erlang chain is one state, and a part that is off is left out."""

    labels: dict[str, str]
    flows: list[Edge]
    infected: set[str]
    heard: list[str]  # The states and flows that make the message.
    reacting: list[str]  # The flows that read M.


def _picture(declaration: Declaration, params: Params) -> _Picture:
    scope = declaration.scope(0.0, (), params)
    links = [flow for flow in declaration.flows if not flow.name]
    whole = {end: str(end).rpartition("_")[0] for f in links for end in (f.source, f.target)}
    flows = {
        f.name: Edge(f.name, whole.get(f.source, f.source), whole.get(f.target, f.target), rate)
        for f in declaration.flows
        if f.name and (rate := scope.simplified(f.rate)) != 0.0
    }
    states = [whole.get(state, state) for state in declaration.compartments]
    ends = [end for flow in flows.values() for end in (flow.source, flow.target) if end]
    labels = {state: state for state in (*states, *ends)}
    labels |= {state: f"{state}\n{states.count(state)} stages" for state in whole.values()}
    # Reading stops at a state, a flow or M, which have a place of their own in the picture.
    between = {
        name: scope.definition(name)
        for name in declaration.named
        if name not in (*flows, *labels, "M")
    }
    reacting = [name for name, f in flows.items() if "M" in graph.reads([f.rate], between)]
    heard = graph.reads(["message"], between)
    return _Picture(
        labels,
        list(flows.values()),
        {whole.get(state, state) for state in declaration.infected},
        [name for name in (*labels, *flows) if name in heard],
        reacting if declaration.kernel else [],
    )


def _places(states: graph.Names, flows: Sequence[Edge]) -> dict[str, complex]:
    """Each population in rows of its own, with each state right of those that feed it."""
    order: list[str] = []

    def visit(state: str, path: tuple[str, ...]) -> None:
        if state not in (*order, *path):
            for flow in flows:
                if flow.source == state and flow.target:
                    visit(flow.target, (*path, state))
            order.insert(0, state)

    for state in states:
        visit(state, ())
    column: dict[str | None, int] = {}
    for state in order:  # A flow back to an earlier state, such as waning, moves nothing.
        feeding = [column[f.source] for f in flows if f.target == state and f.source in column]
        column[state] = max(feeding, default=-1) + 1
    places, top = {}, 0
    for population in graph.connected(states, flows):
        rows: dict[str | None, int] = {}
        for state in sorted(population, key=column.__getitem__):
            beside = [rows[f.source] for f in flows if f.target == state and f.source in rows]
            taken = {row for other, row in rows.items() if column[other] == column[state]}
            first = min(beside, default=top)
            rows[state] = next(r for r in range(first, first + len(states) + 1) if r not in taken)
            places[state] = complex(_COLUMN * column[state], -_ROW * rows[state])
        top = max(rows.values()) + 1
    return places


def _near(points: np.ndarray, centre: complex, size: complex) -> np.ndarray:
    offset = points - centre
    return (abs(offset.real) < size.real / 2) & (abs(offset.imag) < size.imag / 2)


class _Canvas:
    """Draws each arrow along the first of its routes that runs into the least."""

    def __init__(self, ax: Axes, places: dict[str, complex], points_a_unit: float) -> None:
        self.ax, self.scale = ax, points_a_unit
        self.blocks = {name: (place, 1.15 * _BOX) for name, place in places.items()}
        self.drawn = np.array(list(places.values()))

    def box(self, name: str, label: str, colour: str, line: str = "-") -> None:
        centre = self.blocks[name][0]
        corner = centre - _BOX / 2
        shape = ((corner.real, corner.imag), _BOX.real, _BOX.imag, "round,pad=0,rounding_size=0.12")
        self.ax.add_patch(FancyBboxPatch(*shape, fc=f"{colour}22", ec=colour, lw=1.4, ls=line))
        widest = max(map(len, label.split("\n")))
        self.write(centre, label, min(0.42, 1.8 / widest), style.INK)

    def write(self, place: complex, words: str, height: float, colour: str) -> None:
        options: dict = {"ha": "center", "va": "center", "size": height * self.scale}
        self.ax.text(place.real, place.imag, style.text(words), color=colour, zorder=4, **options)

    def _cost(self, points: np.ndarray, middle: complex, size: complex) -> float:
        blocks = self.blocks.values()
        through = sum(_near(points, *block).sum() for block in blocks)
        covered = sum(_near(np.array([middle]), at, other + size).sum() for at, other in blocks)
        along = (abs(points[:, None] - self.drawn).min(axis=1) < 0.12).mean()
        crossed = _near(self.drawn, middle, size).any()
        return 3 * through + (20 * covered + 4 * crossed) * bool(size) + 10 * along

    def arrow(self, start: str | None, end: str | None, name: str = "") -> None:
        """A flow with its name, or with none a dashed path of information."""
        words = textwrap.fill(name[:40] + "…" * (len(name) > 40), 12, break_long_words=False)
        lines = words.split("\n")
        size = complex(0.15 * max(map(len, lines)), 0.32 * len(lines)) if name else 0j
        ends = [self.blocks[each] for each in (start, end) if each]
        a, b = ends[0][0], ends[-1][0]
        routes = []
        if start and end:
            for bend in _BENDS:
                line = a + (b - a) * (_ALONG + 2j * bend * _ALONG * (1 - _ALONG))
                side = 1j * (b - a) / abs(b - a) * (np.sign(bend) or 1)
                routes += [(line, line[at], side * sign) for at in (30, 22, 38) for sign in (1, -1)]
        else:
            for stub in _STUBS:
                line = a + stub * _ALONG if start else a - stub * _ALONG[::-1]
                routes.append((line, line[-1 if start else 0], (stub if start else -stub) / 1.25))
        options = []
        for rank, (line, anchor, side) in enumerate(routes):
            line = line[~np.any([_near(line, *block) for block in ends], axis=0)]
            reach = (abs(side.real) * size.real + abs(side.imag) * size.imag) / 2
            middle = anchor + side * (reach + 0.05)
            if len(line) > 1:
                options.append((self._cost(line, middle, size) + rank / 20, rank, line, middle))
        if not options:
            return
        *_, line, middle = min(options)
        look: dict = {"color": style.INK} if name else {"color": style.PURPLE, "ls": (0, (3, 2))}
        path = Path(np.column_stack([line.real, line.imag]))
        head = 0.3 * self.scale
        self.ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=head, **look))
        self.drawn = np.concatenate([self.drawn, line, [middle - size / 2, middle + size / 2]])
        if name:
            self.write(middle, words, 0.28, style.INK)
            self.blocks[name] = (middle, size)


def _room(ax: Axes) -> np.ndarray:
    """The width and height of the axes, in points."""
    return np.array(ax.get_window_extent().size) * 72 / style.figure_of(ax).dpi


def _bare(ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    ax.set_axis_off()
    return ax


def compartments(model: Model, params: Params | None = None, *, ax: Axes | None = None) -> Axes:
    """The states as boxes, infected ones in red, and the flows as arrows.

    Dashed arrows show what people hear of, and the flows that react. `params` says which optional
    parts of a built-in model are on.
    """
    if not model.declaration:
        raise InputError("A bare function has no flows to draw. Declare it with from_flows.")
    ax, picture = (
        _bare(ax),
        _picture(model.one_group.declaration or model.declaration, params or {}),
    )
    places = _places(tuple(picture.labels), picture.flows)
    centres = np.array(list(places.values()))
    if picture.reacting:
        across = centres.real.max() / 2 if centres.real.max() > 3 * _COLUMN else _COLUMN
        places["M"] = complex(across, _ROW * 1.3)
        centres = np.append(centres, places["M"])
    extent = complex(np.ptp(centres.real) + 3.2, np.ptp(centres.imag) + 3.6)
    room = _room(ax)
    scale = min(room[0] / extent.real, room[1] / extent.imag, 40.0)
    canvas = _Canvas(ax, places, scale)
    for state, label in picture.labels.items():
        canvas.box(state, label, style.VERMILION if state in picture.infected else style.BLUE)

    def length(flow: Edge) -> float:
        return abs(places[flow.source] - places[flow.target]) if flow.source and flow.target else 4

    for flow in sorted(picture.flows, key=length):
        canvas.arrow(flow.source, flow.target, flow.name)
    if picture.reacting:
        canvas.box("M", "M", style.PURPLE, "--")
        for start, end in [
            *((x, "M") for x in picture.heard),
            *(("M", x) for x in picture.reacting),
        ]:
            canvas.arrow(start, end)
    x, y = canvas.drawn.real, canvas.drawn.imag
    ax.set(xlim=(x.min() - 0.7, x.max() + 0.7), ylim=(y.min() - 0.5, y.max() + 0.5))
    ax.set_aspect("equal")
    return ax


def equations(model: Model, params: Params | None = None, *, ax: Axes | None = None) -> Axes:
    """The model's equations, as text. `params` says which optional parts are on."""
    ax = _bare(ax)
    lines = [
        part
        for line in model_lines(model, params or {})
        for part in textwrap.wrap(line, 80, subsequent_indent="    ")
    ]
    room = _room(ax)
    size = min(11.0, room[0] / (0.56 * max(map(len, lines))), room[1] / (1.45 * len(lines)))
    words = "\n".join(map(style.text, lines))
    ax.text(0, 1, words, va="top", size=size, linespacing=1.4, transform=ax.transAxes)
    return ax
