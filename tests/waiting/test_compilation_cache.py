"""Programs kept between processes: found again when they should be, and never otherwise."""

import dataclasses
import json
import math
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from jax._src.config import persistent_cache_min_compile_time_secs

import jaxepi as je
from jaxepi.compat import xla
from jaxepi.solve import stiffness
from jaxepi.support import compilation_cache
from jaxepi.support.compilation_cache import CompilationCache
from jaxepi.support.program import Program, keep_programs

ROOT = Path(__file__).parents[2]
PARAMS = {"beta": 0.4, "gamma": 0.1, "zeta": 50.0, "k": 0.5, "epsilon": 0.2, "I0": 0.01}
_starting_jacobian = Program(stiffness._starting_jacobian.__wrapped__)


@pytest.fixture
def folder(tmp_path):
    yield tmp_path / "programs"
    keep_programs(None)


@pytest.fixture
def anew(folder, monkeypatch):
    """A Jacobian as a new process would find it, and whether it was loaded rather than traced."""
    load, found = CompilationCache.load, []
    monkeypatch.setattr(CompilationCache, "load", lambda *a: found.append(load(*a)) or found[-1])

    def run(model=None, **values):
        keep_programs(folder)
        found.clear()
        params = jax.tree.map(np.asarray, PARAMS | values)
        return np.array(_starting_jacobian(model or je.SIR(), params)), any(found)

    return run


def test_other_values_load_the_program_and_another_model_does_not(anew, folder):
    first, loaded = anew()
    assert not loaded
    second, loaded = anew(gamma=0.3)
    assert loaded and second[1, 1] - first[1, 1] == pytest.approx(-0.2)
    third, loaded = anew(je.SIR(policy=[je.Intervention(-5.0, 0.5)]))
    assert not loaded and third[0, 0] == pytest.approx(first[0, 0] / 2)
    assert len([*folder.iterdir()]) == 2


def test_a_changed_array_that_a_function_reads_is_another_program(folder):
    directory = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        for weights in (np.ones(5000), np.full(5000, 3.0)):
            keep_programs(folder)
            total = Program(lambda x, weights=weights: (x * weights).sum())(np.array(2.0))
            assert total == 2 * weights.sum()
    finally:
        jax.config.update("jax_compilation_cache_dir", directory)


def test_a_program_that_jax_has_cached_is_kept_whole(anew):
    """XLA leaves out the kernels when it serialises a program that it loaded."""
    with persistent_cache_min_compile_time_secs(0.0):
        for _ in range(2):
            _starting_jacobian._jitted.clear_cache()
            params = jax.tree.map(np.asarray, PARAMS)
            right = _starting_jacobian(je.SIS(), params)
    for again in (False, True):
        found, loaded = anew(je.SIS())
        assert loaded == again and (found == right).all()


def test_a_python_program_keeps_its_work_and_sees_an_edit_of_its_own_function(tmp_path):
    script = """
import sys, jax, jaxepi as je
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "backend" in event and compiled.append(fun_name)
)
rate = float(sys.argv[1])
own = je.Model(lambda t, y, params: -rate * y, ["S"], initial=lambda _: [1.0])
print(je.simulate(own, {}, [0.0, 1.0])["S"][1])
je.reproduction_number(je.SIR(response="none"), {"beta": 2 * rate, "gamma": 0.1})
print(sum("solve" in name for name in compiled), sum("_at_" in name for name in compiled))
"""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run(rate):
        command = [sys.executable, "-c", script, str(rate)]
        found = subprocess.check_output(command, env=plain | {"JAXEPI_CACHE": str(tmp_path)})
        left, *compilations = map(float, found.split())
        assert left == pytest.approx(math.exp(-rate), rel=1e-7)
        return compilations

    assert [run(1), run(1), run(2)] == [[1, 1], [0, 0], [1, 0]]


def test_a_users_function_is_traced_each_time(anew, folder):
    strength = [1.0]

    def field(t, y, params):
        return -strength[0] * y

    for strength[0] in (1.0, 2.0):
        model = je.Model(field, ["S", "I"]).current(PARAMS)
        assert anew(model)[0][0, 0] == -strength[0]
    anew(je.SIR(response=lambda M, params: 1 / (1 + M)))
    assert not folder.exists()


def test_the_key_tells_apart_whatever_a_trace_could(folder, monkeypatch):
    cache, model = CompilationCache(folder), je.SIR()
    values = [1, 1.0, True, "1", (1,), [1], None, np.ones(2), np.ones(2, int), np.zeros(2), model]
    values += [je.SIS(), je.SIR(kernel=je.Erlang(2)), je.SIR(kernel=je.Erlang(3))]
    values += [dataclasses.replace(model, period=7.0), jax.tree.structure({"a": 1, "b": model})]
    keys = [cache.key(value) for value in values]
    assert len({*keys, None}) == len(values) + 1
    assert cache.key(je.SIR()) == cache.key(model)
    assert cache.key(object()) is None and cache.key(Path()) is None
    keys = {cache.key(model)}
    with jax.default_matmul_precision("highest"):
        keys.add(cache.key(model))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.add(cache.key(model))
    (folder / "diffrax-99.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(folder)
    assert len({*keys, CompilationCache(folder).key(model)}) == 4


def test_a_kept_program_gives_back_a_librarys_sentinels_themselves(folder):
    cache, x = CompilationCache(folder), np.ones(2)
    with persistent_cache_min_compile_time_secs(math.inf):
        for name, make in {"module": eqx.nn.Lambda, "none": lambda x: Holder(x, object())}.items():
            stored = xla.serialised(jax.jit(make).lower(x).compile())
            cache.store(name, lambda stored=stored: stored)
    loaded = cache.load("module", lambda stored: xla.deserialised(*stored))
    assert jax.tree.structure(loaded(x)) == jax.tree.structure(eqx.nn.Lambda(x))
    assert [path.name for path in folder.iterdir()] == ["module"]


class Holder(eqx.Module):
    value: jax.Array
    mark: object = eqx.field(static=True)


class Trap:
    def __reduce__(self):
        return os.mkdir, (os.environ["TRAP"],)


@pytest.mark.parametrize("harm", ["cut", "flipped", "empty", "swapped", "foreign", "shared"])
def test_a_damaged_entry_is_not_opened_and_heals(anew, folder, harm, monkeypatch):
    monkeypatch.setenv("TRAP", str(folder / "sprung"))
    right = anew()[0]
    (entry,) = folder.iterdir()
    anew(je.SIR(response="exponential"))
    (other,) = set(folder.iterdir()) - {entry}
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= harm == "flipped"
    changed = {"cut": content[:-9], "empty": b"", "swapped": other.read_bytes()}
    changed["foreign"] = content[:32] + pickle.dumps(Trap())
    entry.write_bytes(changed.get(harm, content))
    entry.chmod(0o666 if harm == "shared" else 0o600)
    for healed in (False, True):
        found, loaded = anew()
        assert loaded == healed and (found == right).all()
    assert not (folder / "sprung").exists()


def test_a_folder_that_cannot_be_written_or_is_full_costs_only_time(anew, folder, monkeypatch):
    folder.touch()
    right = anew()[0]
    folder.unlink()
    assert (anew()[0] == right).all()
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(compilation_cache, "_MOST_BYTES", 1.5 * old.stat().st_size)
    anew(je.SIR(response="exponential"))
    assert not old.exists() and len([*folder.iterdir()]) == 1


def test_a_program_is_a_plain_function_under_other_transformations(folder):
    keep_programs(folder)
    power = Program(lambda x, n: x**n)
    assert jax.grad(power)(2.0, 3) == 12 and jax.jit(lambda: power(2.0, 2))() == 4
    assert power(np.arange(3), n=2).tolist() == [0, 1, 4] and power(1.5, 1) == 1.5


def test_a_command_traces_nothing_again_until_the_source_changes(tmp_path):
    source = shutil.copytree(ROOT / "jaxepi", tmp_path / "jaxepi")
    script = (
        "import sys, jax.monitoring, jaxepi.cli.main as m\n"
        "jax.monitoring.register_event_duration_secs_listener(\n"
        "    lambda event, *_, **details: print(event, details, file=sys.stderr))\n"
        "m.main()"
    )

    def hopf(*settings):
        words = ["hopf", ROOT / "examples/dm09.toml", "--along", "epsilon=1e-3:1", "--json"]
        done = subprocess.run(
            [sys.executable, "-c", script, *words, *settings],
            env=os.environ | {"JAXEPI_CACHE": str(tmp_path / "cache")},
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        (point,) = json.loads(done.stdout)["points"]
        return point["parameters"]["epsilon"], "'_search" in done.stderr

    first, traced = hopf()
    assert traced
    other, traced = hopf("--set", "zeta=3000")
    assert not traced and other != pytest.approx(first, rel=0.01)
    # Memory that fades twice as fast halves the epsilon at which the oscillations start.
    edited, line = source / "models/flows/declaration.py", "changes.append(rate * "
    edited.write_text(edited.read_text().replace(line, f"{line}2 * "))
    assert hopf() == (pytest.approx(first / 2), True)


def test_a_fit_imports_nothing_that_only_a_trace_or_another_method_needs():
    script = "import sys, jaxepi.inference.fit, jaxepi.plot.fits; print(*sys.modules)"
    found = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"diffrax", "optax", "scipy.stats", "scipy.optimize", "dask"} & {
        *found.stdout.split()
    }


def test_a_kept_program_can_call_lapack_in_a_process_that_has_lowered_nothing(folder):
    script = (
        "import sys, pathlib, numpy, jaxepi.support.program as p\n"
        "from jaxepi.dynamics.equilibria.spectrum import _eigenvalues\n"
        "p.keep_programs(pathlib.Path(sys.argv[1]))\n"
        "assert set(p.Program(_eigenvalues)(numpy.diag([2.0, 3.0])).tolist()) == {2, 3}\n"
    )
    subprocess.run([sys.executable, "-c", script, folder], check=True)
    (entry,) = folder.iterdir()
    written = entry.read_bytes()
    subprocess.run([sys.executable, "-c", script, folder], check=True)
    assert entry.read_bytes() == written


def test_nothing_is_compiled_again_when_a_later_part_is_imported():
    script = """
import equinox, jax, jaxepi as je
traces = []
once = jax.jit(lambda x: traces.append(x))
once(1.0)
for name in je.__all__:
    getattr(je, name)
import jaxepi.solve.run
once(1.0)
print(len(traces))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "1"
