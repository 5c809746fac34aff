"""The loops of a compiled program, and the kernels that each launches, read from XLA's text."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

# These only name or pass on what is in memory already.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"add-dependency", "opt-barrier", "async-done", "copy-done", "fusion-done"}
# Library calls that go through a batch one matrix at a time, or leave the device.
_SERIAL = re.compile("callback|hybrid|lapack|geev")

type Turns = Mapping[str, float]  # How many an open loop takes, by its place.
# A loop inside another of the same place has that place with a prime.


class Loop(NamedTuple):
    """`kernels` are launched at each turn, besides those of the `inner` loops.

    `turns` is None for an open loop, whose length the compiler does not know. Of its kernels,
    `checks` decide whether to go on, and so are launched once more than it turns.
    """

    place: str
    turns: int | None
    kernels: int
    checks: int
    inner: tuple["Loop", ...]
    calls: tuple[str, ...]

    def length(self, turns: Turns) -> float:
        return turns[self.place] if self.turns is None else self.turns

    def launches_a_turn(self, turns: Turns) -> float:
        return self.kernels + sum(
            loop.checks + loop.length(turns) * loop.launches_a_turn(turns) for loop in self.inner
        )

    def walk(self, turns: Turns, entries: float = 1) -> Iterator[tuple["Loop", float]]:
        """Each loop, and all the turns that it takes."""
        total = entries * self.length(turns)
        yield self, total
        for loop in self.inner:
            yield from loop.walk(turns, total)

    def step(self, turns: Turns) -> tuple["Loop", float]:
        """Of the loops with no open loop inside, the open one that launches most, and its turns.

        If it only repeats a loop of a fixed length, each turn of that is a step.
        """

        def rank(entry: tuple[Loop, float]) -> tuple[bool, bool, float]:
            loop, total = entry
            _, *inside = loop.walk(turns)
            innermost = all(each.turns is not None for each, _ in inside)
            return innermost, loop.turns is None, total * loop.launches_a_turn(turns)

        loop, total = max(self.walk(turns), key=rank)
        if len(loop.inner) == 1 and loop.kernels <= loop.checks + 1:
            return loop.inner[0], total * loop.inner[0].length(turns)
        return loop, total

    def over_points(self, points: int) -> list[str]:
        """What in here would take a tile's points one at a time."""
        found = [f"the call {name}" for name in self.calls if _SERIAL.search(name)]
        if self.turns and self.turns % points == 0:
            found.append(f"a loop of {self.turns:,} turns at {self.place}")
        return found + [fault for loop in self.inner for fault in loop.over_points(points)]


def _places(text: str) -> dict[str, str]:
    """The file and line of each stack frame."""
    files = dict(re.findall(r'^(\d+) "(.*)"$', text.partition("\nFunctionNames\n")[0], re.M))
    spots = re.findall(r"^(\d+) \{file_name_id=(\d+) \S+ line=(\d+)", text, re.M)
    lines = {spot: f"{Path(files[file]).name}:{line}" for spot, file, line in spots}
    frames = re.findall(r"^(\d+) \{file_location_id=(\d+)", text, re.M)
    return {frame: lines[spot] for frame, spot in frames}


def read_loops(text: str) -> Loop:
    """The whole program, as a loop of one turn. Every branch of a conditional counts."""
    found = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies, places = {name: body for _, name, body in found}, _places(text)

    def read(place: str, turns: int | None, names: list[str], checks: int = 0) -> Loop:
        kernels, inner, calls = 0, [], []
        lines = [line for name in names for line in bodies[name].splitlines()]
        for line in lines:
            kind = re.findall(r" ([a-z][\w-]*)\(", line)[0]
            if kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                frame = re.search(r"stack_frame_id=(\d+)", line)
                where = places[frame[1]] if frame else "(added by XLA)"
                where = f"{place}'" if frame and where == place.rstrip("'") else where
                test, body = re.findall(r"(?:condition|body)=%([\w.-]+)", line)
                if known:  # Its condition is never run.
                    inner.append(read(where, int(known[1]), [body]))
                else:
                    inner.append(read(where, None, [test, body], read("", 1, [test]).kernels))
            elif kind in ("call", "conditional"):
                for name in filter(bodies.__contains__, re.findall(r"%([\w.-]+)", line)):
                    lines += bodies[name].splitlines()
            elif kind not in _FREE:
                kernels += 1
                calls += re.findall(r'custom_call_target="([^"]+)"', line)
        return Loop(place, turns, kernels, checks, tuple(inner), tuple(calls))

    return read("the program", 1, [name for entry, name, _ in found if entry])
