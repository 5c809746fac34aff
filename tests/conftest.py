import gc
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

pytest.register_assert_rewrite("example_checks")
ROOT = Path(__file__).parent.parent
os.environ["MPLBACKEND"] = "Agg"
# Most of the tests' time is compilation. The benchmarks check answers at the default level.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# Groups that take long start first, and the readers' files fill the gaps at the end. xdist's own
# order is by number of tests, which leaves the longest fits to the last, often on one worker.
FIRST = (
    "drift",
    "usage",
    "examples",
    "inference",
    "dynamics",
    "particles",
    "solve",
    "sweep",
    "italy",
)
FIRST += ("simulated", "cycle", "sharp", "pooling", "school", "arrays", "groups", "stochastic")


def pytest_configure(config):
    """Workers and subprocesses share what they compile, in a cache that starts empty."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxepi-")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    config.option.loadscopereorder = False
    gc.set_threshold(200_000)  # As the command does: tracing makes many objects that live long.
    # One worker may read an entry while another writes it. JAX then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A folder's tests go to one worker, which then traces each of their models once."""
    for item in items:
        if item.get_closest_marker("slow") and not os.environ.get("JAXEPI_SLOW"):
            item.add_marker(pytest.mark.skip(reason="slow: run `make slow`, or set JAXEPI_SLOW=1"))
        if not item.get_closest_marker("xdist_group"):
            folder = item.path.parent.name
            group = f"series-{item.path.stem}" if folder == "series" else folder
            item.add_marker(pytest.mark.xdist_group(group))

    def turn(item):
        (group,) = item.get_closest_marker("xdist_group").args
        return FIRST.index(group) if group in FIRST else len(FIRST) + group.startswith("series-")

    items.sort(key=turn)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of published data files, which are not part of the repository."""
    folder = Path(os.environ.get("JAXEPI_DATA") or ROOT.parent / "shared" / "data").resolve()
    if not (folder / "italy").is_dir():
        pytest.skip("published data are absent: set JAXEPI_DATA to the folder that holds them")
    return folder


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a jaxepi command in this process, in an empty folder."""
    from jaxepi.cli.main import run

    monkeypatch.chdir(tmp_path)
    return lambda *words: Outcome(run(list(map(str, words))), *capsys.readouterr())


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX compiles, or loads compiled code from its cache."""
    from jax import monitoring

    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    monitoring.register_event_duration_secs_listener(listen)
    yield seen
    monitoring.unregister_event_duration_listener(listen)
