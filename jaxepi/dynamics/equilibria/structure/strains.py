"""Which of the infected states can persist without the others, as one strain can without another.

Such a set feeds no infected state outside it, and has none inside that can only decay. Each is a
face of the model's region, with endemic states of its own that no logarithm of the rest can reach.
"""

from collections.abc import Callable

import numpy as np

from jaxepi.models.model import Model

# For each face, the infected states that are zero on it. The smallest faces come first.
type Absences = tuple[tuple[int, ...], ...]
# The rates at each probe and for each row of factors on the states: (probes, rows, states).
type Masked = Callable[[np.ndarray], np.ndarray]

MOST_FACES = 16


def find_absences(model: Model, masked: Masked) -> Absences | None:
    """None if there are too many. A lagged signal may carry infection, so it is followed too."""
    if len(model.infected) == 1:
        return ((),)
    infected = np.isin(np.arange(len(model.states) + bool(model.delay)), model.infected_index)
    carriers = infected | (np.arange(len(infected)) == len(model.states))
    alone = np.diag(carriers)

    def fed(sets: np.ndarray) -> np.ndarray:
        return sets | (carriers & (np.abs(masked(1.0 * (sets | ~carriers))) > 0).any(axis=0))

    feeds = fed(alone) & carriers[:, None]
    for _ in range(len(feeds).bit_length()):
        feeds = feeds @ feeds

    def closed(sets: np.ndarray) -> np.ndarray:
        """A state may also need two others to feed it, as a double infection does."""
        sets = np.unique(sets @ feeds, axis=0)
        return sets if ((more := fed(sets)) == sets).all() else closed(more)

    def viable(sets: np.ndarray) -> np.ndarray:
        factors, masks = np.linspace(0.3, 0.9, len(carriers)), 1.0 * (sets | ~carriers)
        first, second = np.split(masked(np.vstack([masks, masks * factors])), 2, axis=1)
        decays = ((first < 0) & (np.abs(second - factors * first) <= -1e-12 * first)).all(axis=0)
        return sets[(sets & infected).any(axis=1) & ~(decays & sets & infected).any(axis=1)]

    faces: set[tuple[int, ...]] = set()
    growing = [np.zeros_like(carriers)]
    while growing:
        for face in viable(closed(growing.pop() | alone)):
            if (absent := tuple(np.flatnonzero(infected & ~face).tolist())) not in faces:
                faces.add(absent)
                growing += [face] * bool(absent)
        if len(faces) > MOST_FACES:
            return None
    return tuple(sorted(faces, key=lambda absent: (-len(absent), absent))) or ((),)
