"""NumPy must give what XLA does, at the edges too, or leave the program to it."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as je
from jaxepi.compat import jaxprs
from jaxepi.support import program
from jaxepi.support.interpreter.operations import RULES, Unsupported
from jaxepi.support.interpreter.routine import TooLong
from jaxepi.support.interpreter.translate import translate
from jaxepi.support.program import InterpretedProgram, TieredProgram

RNG = np.random.default_rng(0)
EDGES = np.array([0.0, -0.0, 0.5, -0.5, 1, 1.5, 2.5, -2.5, -3, 7.25, 1e30, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 2, 7, -7, 100], np.int32)
BLOCK, SQUARES = RNG.normal(size=(3, 4, 5)), RNG.normal(size=(3, 4, 4))
UNARY = "neg abs square sign exp log sqrt log1p expm1 exp2 floor ceil cbrt tanh sinh cosh atan"
UNARY += " is_finite logistic rsqrt erf erfc"


def routine_of(function, *inputs):
    return translate(jaxprs.low_level(jax.jit(function).trace(*inputs)))


def unary(x):
    found = {name: getattr(lax, name)(x) for name in UNARY.split()}
    found |= {name: getattr(lax, name)(x.clip(-9, 9)) for name in ("sin", "cos", "tan")}
    found |= {f"power {n}": x**n for n in (-2, 0, 3)}
    found |= {f"to {kind}": x.astype(kind) for kind in ("int32", "int64", "uint8", "bool")}
    found |= {"even": jnp.round(x), "away": lax.round(x), "bits": jnp.signbit(x)}
    for side in ("left", "right"):
        found[side] = jnp.searchsorted(jnp.sort(x), x, side, method="compare_all")
    z = lax.complex(x.clip(-9, 9), jnp.ones_like(x))
    found |= {"complex": jnp.exp(z.conj()).imag + (jnp.sqrt(z) / z).real + abs(jnp.log(z))}
    return found | {"lgamma": lax.lgamma(x), "polyval": jnp.polyval(np.arange(3.0), x.clip(-9, 9))}


def binary(x, y):
    x, y = jnp.broadcast_arrays(x[:, None], y)
    names = "add sub mul div rem max min eq ne lt le gt ge"
    names += " pow atan2" if x.dtype == float else " bitwise_and bitwise_or bitwise_xor"
    found = {name: getattr(lax, name)(x, y) for name in names.split()}
    three = lax.select_n((x > 0).astype(int) + (y > 0), x, y, x - y)
    return found | {"floor": x // y, "mod": x % y, "clamp": lax.clamp(y, x, y + 2), "three": three}


def shapes(x):
    return [
        *(x[1:, ::-2, 1:5:3], x.transpose(2, 0, 1).reshape(4, -1), x[0, 1, 2], x[:0], *x[0]),
        *(jnp.stack([x, -x], 2), jnp.concatenate([x, x[:, :1]], 1), *jnp.unstack(x, axis=1)),
        *(*jnp.split(x, [1, 1, 4], 2), jnp.broadcast_to(x[:, :1], (2, 3, 6, 5)), jnp.eye(3)),
        lax.pad(x, x[0, 0, 0], [(1, -1, 0), (-2, 2, 1), (0, 0, 2)]),
    ]


def reductions(x):
    x = x.at[0, 1, 2].set(np.nan).at[1, :, 1].set(0.5)
    return [
        *(f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in ((0, 2), None)),
        *((x > 0).any(1), (x > -2).all(0), (x > 0).astype(np.int32).sum(dtype=np.int32)),
        *(x.argmax(1), x.argmin(2), jnp.argsort(x, 1), jnp.sort(x), jnp.lexsort(x[2].round())),
        *(f(x, 1, back) for f in (lax.cumsum, lax.cumprod, lax.cummax) for back in (False, True)),
        *(jnp.einsum("bij,bkj->bki", x, x[:, :2]), x[2] @ x[2, 0], x[2, 0] @ x[2, 1]),
    ]


def indexed(x, at):
    found = [lax.dynamic_slice(x, (at[1], at[2], at[3]), (2, 1, 3)), x[at[4]]]
    found.append(lax.dynamic_update_slice(x, -x[:2, :1], (at[3], at[1], at[0])))
    for mode in ("clip", "fill"):
        found += [x.at[at].get(mode=mode), x.at[:, at, at[::-1]].get(mode=mode)]
        found.append(jnp.take_along_axis(x, jnp.tile(at, (3, 4, 1)), 2, mode=mode))
    for mode in ("clip", "drop"):
        found += [getattr(x.at[:, at], how)(0.5, mode=mode) for how in ("set", "mul", "min", "max")]
        found.append(x.at[at, 1:3].add(x[0, 0, :, None, None], mode=mode))
    found.append(jax.vmap(lambda row, k: lax.dynamic_slice(row, (k, 1), (2, 2)))(x, at[1:4]))
    return [*found, jax.vmap(lambda row, k: row.at[k].add(row[0]))(x, at[2:])]


def linear(a, b):
    flags = ("left_side", "lower", "transpose_a", "unit_diagonal")
    found = [*lax.linalg.lu(b), *lax.linalg.lu(b.mT), *lax.linalg.lu(a.at[:, :, 1].set(0.0))]
    found.append(jnp.sort(abs(jnp.linalg.eigvals(a))))
    for choice in np.ndindex((2,) * 4):
        how = dict(zip(flags, map(bool, choice), strict=True))
        found.append(lax.linalg.triangular_solve(a, b if choice[0] else b.mT, **how))
    return [*found, jnp.linalg.solve(a, b), jax.grad(lambda a: jnp.linalg.solve(a, b).sum())(a)]


def control(x):
    def halved(y):
        return lax.while_loop(lambda s: s[0][0] > 0.1, lambda s: (s[0] / 2, s[1] + 1), (y, 0))

    def step(pair, row):
        inner = lax.fori_loop(0, (row[0] > 0) + 1, lambda _, y: y + jnp.exp(x[0, 0, 0]), pair[0])
        return (pair[1], inner + row), (lax.cond(row[1] > 0, jnp.sin, jnp.cos, row), pair[0], row)

    return [
        jax.vmap(halved)(x[0] * 9),
        [lax.scan(step, (x[0, 0], x[1, 0]), x[2], reverse=back) for back in (False, True)],
        jax.vmap(lambda y: lax.switch(y.argmax(), [jnp.sin, jnp.cos, jnp.exp], y))(x[1]),
        lax.scan(lambda a, y: (a + y, a), 0.0, jnp.zeros(0)),
        jax.grad(lambda y: lax.scan(lambda a, z: (jnp.tanh(a * z), a), 1.0, y)[0])(x[0, 0]),
    ]


PLACES = np.array([0, 2, -1, 7, -9])
CASES = [(unary, EDGES), (binary, EDGES, EDGES), (binary, WHOLE, WHOLE), (shapes, BLOCK)]
CASES += [(reductions, BLOCK), (indexed, BLOCK, PLACES), (linear, SQUARES, BLOCK), (control, BLOCK)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0].__name__)
def test_each_operation_gives_what_xla_does(case):
    function, *inputs = case
    right = jax.tree.leaves_with_path(jax.jit(function)(*inputs))
    before = [x.copy() for x in inputs]
    kept = pickle.loads(pickle.dumps(routine_of(function, *inputs)))
    folded = routine_of(functools.partial(function, *map(jnp.asarray, inputs)))
    for found, _ in (kept.run(inputs), folded.run([])):
        for x, (place, y) in zip(found, right, strict=True):
            assert (x.shape, x.dtype) == (y.shape, y.dtype), place
            np.testing.assert_allclose(x * 1.0, y * 1.0, rtol=1e-11, atol=1e-14, err_msg=str(place))
    np.testing.assert_equal(inputs, before)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.astype(np.float32) * 2,
        lambda x: jnp.linalg.eig(x),
        lambda x: x.at[0].apply(jnp.sin),
        lambda x: jax.debug.callback(lambda _: None, x),
        lambda x: jnp.exp(jnp.broadcast_to(x[0, 0], (10**4, 10**4)))[1, 1],
    ],
)
def test_what_numpy_cannot_do_is_refused(function):
    with pytest.raises(Unsupported):
        routine_of(function, np.eye(2))


def test_an_unknown_parameter_leaves_the_program_to_xla(monkeypatch):
    monkeypatch.setitem(RULES, "integer_pow", lambda types: np.zeros_like)
    assert InterpretedProgram(lambda x: x**3)(np.array([2.0])) == 8


def test_a_loop_that_does_not_end_uses_up_its_allowance():
    endless = routine_of(lambda x: lax.while_loop(lambda y: y > 0, lambda y: y + 1, x), 1.0)
    with pytest.raises(TooLong):
        endless.run([1.0], 1e6)


@pytest.fixture
def tiered(monkeypatch):
    monkeypatch.setattr(program, "_tiered", True)


def test_a_program_is_compiled_once_its_calls_add_up(tiered, compilations):
    counted = TieredProgram(lambda n: lax.fori_loop(0, n, lambda at, total: total + at, 0))
    assert int(counted(np.int64(10))) == 45 and not compilations
    totals = [int(counted(np.int64(5000))) for _ in range(40)]
    assert totals == [4999 * 2500] * 40 and len(compilations) == 1


def test_a_new_model_is_analysed_alike_with_no_compilation(monkeypatch, compilations):
    model = je.SIR(kernel=je.Erlang(3), response="exponential")
    params = {"beta": 1.1, "gamma": 0.2, "mu": 1e-4, "zeta": 900, "k": 1, "epsilon": 0.02}

    def answers():
        run = je.simulate(model, params | {"I0": 1e-4}, np.arange(200.0))
        endemic = je.equilibria(model, params)[-1]
        (point,) = je.hopf_points(model, params, epsilon=(0.02, 10))
        return np.r_[
            run["I"],
            point.parameters["epsilon"],
            [*endemic.state.values()],
            np.sort(endemic.eigenvalues.real),
        ]

    monkeypatch.setattr(program, "_tiered", True)
    interpreted = answers()
    assert not [each for each in compilations if each["fun_name"].startswith(("jit(_", "jit(so"))]
    monkeypatch.setattr(program, "_tiered", False)
    np.testing.assert_allclose(interpreted, answers(), rtol=1e-9)
    assert "jit(solve)" in [each["fun_name"] for each in compilations]
