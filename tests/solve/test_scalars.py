import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.compat.jaxprs import nested_equations
from jaxepi.solve.entrywise import is_entrywise
from jaxepi.solve.scalars import as_scalars


def tangled(x, table):
    """Operations that are rewritten, mixed with others that are not."""
    matrix = jax.jacfwd(lambda x: jnp.concatenate([x[::-1][:2] ** 2, jnp.exp(x[:1]) / x[1]]))(x)
    solved = jnp.linalg.solve(matrix + 5 * jnp.eye(3), x)
    shrunk = jax.lax.while_loop(lambda v: jnp.abs(v).max() > 0.1, lambda v: v / 2 - 0.0, x)
    return {
        "rows": (matrix.T.reshape(9)[1::2] * 1.0).sum() + matrix.max(axis=0),
        "solved": jnp.where(solved > 0.2, solved, 0 - solved).at[1].add(table.sum()),
        "shrunk": (matrix @ shrunk)[None] + jnp.arange(2)[:, None],
        "flags": (x > 1).any() & jnp.isfinite(matrix).all(axis=1),
        "read": table[(x[0] * 10).astype(int)] + jax.nn.relu(x - 1),
    }


def test_a_function_in_scalars_has_the_same_values():
    inputs = np.random.default_rng(0).uniform(0.3, 2, (20, 3)), np.arange(100.0)
    expected, found = (
        jax.jit(jax.vmap(f, (0, None)))(*inputs) for f in (tangled, as_scalars(tangled))
    )
    for name, values in expected.items():
        assert found[name].dtype == values.dtype
        np.testing.assert_allclose(found[name], values, rtol=1e-13)


def nested(x):
    """Loops of different lengths in each lane, one inside another, and a row that they choose."""

    def outer(state):
        count, v, idle = state
        inner = jax.lax.while_loop(lambda w: w.min() < 50, lambda w: w * v[np.array([1, 0, 2])], v)
        return count + 1, v.at[np.array([0, 0])].add(inner[1:] / inner.sum()), idle + inner[0]

    count, v, _ = jax.lax.while_loop(lambda state: state[1][0] < 5, outer, (0, 1 + x, 0.0))
    return jnp.outer(jnp.arange(6.0), v)[count - 4], count


def test_loops_of_scalars_give_each_lane_its_own_result():
    x = np.random.default_rng(1).uniform(0.2, 3, (24, 3))
    batch = jax.jit(jax.vmap(as_scalars(nested)))
    assert any(map(is_entrywise, nested_equations(batch.trace(x).jaxpr)))
    (found, counts), (expected, turns) = batch(x), jax.jit(jax.vmap(nested))(x)
    np.testing.assert_array_equal(counts, turns)
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert len(np.unique(turns)) > 3
