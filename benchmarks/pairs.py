"""Cross every equivalence with every feature, on random studies, and fail if two sides differ.

python benchmarks/pairs.py SEED [EQUIVALENCE ...]
"""

import gc
import itertools
import os
import sys
import time
from pathlib import Path

# Nearly all of the time is compilation.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "pairs"))

from pair_equivalences import EQUIVALENCES, gap, plan
from pair_features import FEATURES


def main(seed: int, names: list[str]) -> int:
    if unknown := {*names} - {*EQUIVALENCES}:
        sys.exit(f"There is no equivalence '{min(unknown)}'. Choose from {list(EQUIVALENCES)}.")
    checks = [(name, case) for name, case in plan(seed) if name in (names or EQUIVALENCES)]
    faults = 0
    for name, case in checks:
        began = time.process_time()
        try:
            found = gap(name, case)
            outcome, right = f"{found:.2g} of the tolerance", found <= 1
        except Exception as error:  # A crash, or a refusal that is not listed, is a fault too.
            outcome, right = f"{type(error).__name__}: {str(error)[:400]}", False
        faults += not right
        print(f"{name}: {outcome} ({time.process_time() - began:.0f} s)", flush=True)
        if not right:
            print(f"  FAULT in gap({name!r}, {case})", flush=True)
    crossed = {(name, feature) for name, case in checks for feature in case.features}
    met = {pair for _, x in checks for pair in itertools.combinations(sorted(x.features), 2)}
    print(
        f"Seed {seed}: {faults} faults in {len(checks)} studies. They hold {len(crossed)} pairs of "
        f"an equivalence and one of {len(FEATURES)} features, and {len(met)} pairs of features. "
        f"{time.process_time() / 60:.1f} minutes of CPU."
    )
    return bool(faults)


if __name__ == "__main__":
    gc.set_threshold(200_000)  # As the command does.
    sys.exit(main(int(sys.argv[1]), sys.argv[2:]) if sys.argv[1:] else __doc__)
