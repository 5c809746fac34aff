"""Several devices, and readiness for a GPU, which is checked by lowering for CUDA."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.dynamics.equilibria.system import prepare
from jaxepi.sweep.kernel import Kernel
from jaxepi.sweep.maps import point_function
from jaxepi.sweep.warm_start import Tables, point_functions

SHARDED = """
import jax, numpy as np
import jaxepi as je
from jaxepi.sweep import kernel

def ceiling(p):
    return jax.lax.while_loop(lambda n: n < p["x"], lambda n: n + 1, 0)

x = np.linspace(0, 50, 1001)
for device in (None, "cpu:2"):
    assert (je.sweep_parameters(ceiling, {}, x=x, device=device)["value"] == np.ceil(x)).all()
grid = je.sweep_parameters(lambda p: p["x"] * p["y"], {}, x=x, y=np.arange(333))
assert (grid["value"] == np.outer(x, np.arange(333))).all()
for program, _ in kernel._programs.values():
    print(sorted(device.id for device in program.output_shardings["value"].device_set))

# The same three, described as GPUs: each takes a third of a small grid, in one call.
kernel._programs.clear()
kernel.Hardware.of = lambda devices: kernel.Hardware("gpu", len(devices), 2**30)
x = np.arange(100.0)
grid = je.sweep_parameters(
    lambda p: {"value": p["x"] * p["y"], "device": jax.lax.axis_index("points")}
    if jax.sharding.get_abstract_mesh().manual_axes
    else {"value": p["x"] * p["y"], "device": np.int32(0)},
    {},
    x=x,
    y=x,
)
assert (grid["value"] == np.outer(x, x)).all()
print(np.bincount(grid["device"].values.ravel()).tolist())
print([program.out_info["value"].shape for program, _ in kernel._programs.values()])
"""


def test_points_are_shared_among_three_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True
    )
    lines = run.stdout.splitlines()
    assert lines[:3] == ["[0, 1, 2]", "[2]", "[0, 1, 2]"], run.stderr
    assert lines[3:] == ["[3334, 3334, 3332]", "[(3, 3584)]"], run.stderr


def leaves_the_device(traced):
    """The calls out of compiled code: host callbacks, and hybrids such as eigenvalues."""
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    return re.findall(r"custom_call @(\w*(?:callback|hybrid|lapack)\w*)", text)


def test_the_check_sees_a_callback_and_a_hybrid():
    def looping(step):
        loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x.sum() < 9, step, x))
        return loop.trace(np.eye(2))

    assert leaves_the_device(looping(lambda x: x + jax.numpy.linalg.eigvals(x).real))
    with pytest.raises(ValueError, match="different from the lowering platform"):
        leaves_the_device(looping(lambda x: jax.pure_callback(np.exp, x, x)))


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["solve", "gradient"])
def test_a_solve_lowers_for_cuda(transform):
    def total(params):
        return je.simulate(je.SIR(), params, np.arange(30.0))["incidence"].sum()

    params = {"beta": 0.4, "gamma": 0.1, "zeta": 100.0, "k": 0.5, "epsilon": 0.1, "I0": 1e-4}
    assert not leaves_the_device(jax.jit(transform(total)).trace(params))


def test_the_stability_map_lowers_for_cuda():
    system, params = prepare(*je.preset("dm09"), ["zeta", "epsilon"])
    search = Kernel(point_function(system, ("stability",)), params, ["zeta", "epsilon"])
    assert not leaves_the_device(search.trace(jax.devices()[:1], "cuda"))
    tables = {f"(state {index})": np.ones(8) for index in range(4)}
    tables |= {"(cells)": np.ones(8, np.int32), "(strides)": np.ones(1, np.int32)}
    for function in point_functions(system, ("stability",), Tables(4, 0, 1)):
        quick = Kernel(function, params | tables, ["(place 0)"])
        assert not leaves_the_device(quick.trace(jax.devices()[:1], "cuda"))


def test_growth_rates_of_a_small_system_stay_on_the_device():
    model, params = je.SEIR(kernel=je.Erlang(4)), je.preset("dm09")[1] | {"sigma": 0.1}
    system, params = prepare(model, params, ["zeta"])
    search = Kernel(point_function(system, ("growth-rate", "spectral-type")), params, ["zeta"])
    assert not leaves_the_device(search.trace(jax.devices()[:1], "cuda"))


def test_runs_by_series_lower_for_cuda_with_nothing_meant_for_a_cpu():
    system, params = prepare(je.SIS(), {**je.preset("bdl12")[1], "I0": 0.01}, ["zeta"])
    function = point_function(system, ("outbreak",), 100.0)
    kernel = Kernel(function, params, ["zeta"], series="trusted")
    traced = kernel.trace(jax.devices()[:1], "cuda")
    assert kernel.by_series
    assert not leaves_the_device(traced)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "xla_cpu" not in text
    assert "optimization_barrier" not in text


def test_the_drift_likelihood_and_its_gradient_lower_for_cuda_with_no_host_callback():
    model = je.SIR(drift=[je.Drift("beta", timescale=60)])
    function = je.log_likelihood(model, np.array([5.0, 3, 9, 4]), population=1e6)
    params = {"beta": 0.4, "gamma": 0.1, "zeta": 100.0, "k": 0.5, "epsilon": 0.1, "I0": 1e-4}
    params |= {"drift_beta": 0.1, "dispersion": 50.0, "outliers": 0.01}
    assert not leaves_the_device(jax.jit(jax.value_and_grad(function)).trace(params))
