"""Does a fit by particles find its way back to He, Ionides & King's optimum?

    python benchmarks/london_search.py [TOWN] [SEED]

Each published value is moved up or down by a factor of e^0.25, and alpha by 0.02. The priors, from
which the search starts, are centred there.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "fitting"))
from measles_towns import published, study_about


def moved(values: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
    shares, found = ("amplitude", "cohort", "rho"), {}
    for name, value in values.items():
        factor = np.exp(rng.choice([-1, 1]) * (0.02 if name == "alpha" else 0.25))
        found[name] = min(value * factor, 0.99) if name in shares else value * factor
    return found


def main(town: str = "London", seed: str = "0") -> None:
    values, best = published(town)
    study = study_about(town, moved(values, np.random.default_rng(int(seed))), {})
    print(f"At the start: {study.filter().log_likelihood:.0f}")
    began = time.perf_counter()
    fit = study.fit(method="mle", starts=8, seed=int(seed))
    print(f"{fit!r}\n{fit.log_likelihood - best:+.1f} from the published {best}")
    print(f"The fit took {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
