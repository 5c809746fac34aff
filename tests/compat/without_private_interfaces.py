"""Use jaxepi with all that `jaxepi.compat` reaches for taken away, and print what it finds."""

import json
import sys
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions  # noqa: F401
from jax import lax


class Hidden:
    """An attribute that its own library can read, and jaxepi cannot."""

    def __init__(self, value):
        self.value = value

    def __get__(self, instance, owner):
        frame = sys._getframe(1)
        while frame.f_globals["__name__"].startswith("equinox._module"):
            frame = frame.f_back
        if frame.f_globals["__name__"].startswith("jaxepi"):
            raise AttributeError
        return self.value.__get__(instance, owner) if callable(self.value) else self.value


def take_away():
    for method in (diffrax.Tsit5, diffrax.Dopri8, diffrax.Kvaerno5):
        type.__setattr__(method, "tableau", Hidden(method.tableau))
    jaxpr = jax.make_jaxpr(jax.jit(lax.neg))(0.0)
    type(jaxpr).with_consts = Hidden(type(jaxpr).with_consts)
    for primitive in (jaxpr.eqns[0].primitive, lax.lt_p, lax.gt_p, lax.ge_p, lax.le_p):
        primitive.name += "_renamed"
    private = ["jax._src.config", "jax._src.lax.linalg", "jaxlib.xla_client", "jax.extend.core"]
    private += [f"jax.experimental.{name}" for name in ("serialize_executable", "xla_metadata")]
    private += [f"jax.interpreters.{name}" for name in ("ad", "batching", "mlir")]
    sys.modules.update(dict.fromkeys(private))


def results():
    import jaxepi as je
    from jaxepi.compat import primitives, tableaus, xla
    from jaxepi.support.program import keep_programs

    left = [primitives.CAN_DEFINE, xla.processor(), tableaus.tableau(diffrax.Tsit5)]
    found = {"interfaces left": sum(map(bool, left))}

    def campaign(t, y, params):
        """It lasts for far less than a step, and more inputs move than go forwards by choice."""
        on = jnp.where((t > params["day"]) & (t < params["day"] + 0.01), 1.0, 0.0)
        return -(params["rates"].sum() + 50 * on * t) * y

    def survivors(params):
        model = je.Model(campaign, ["S"], initial=lambda _: [1.0])
        return je.simulate(model, params, [0.0, 10.0])["S"][-1]

    with tempfile.TemporaryDirectory() as folder:
        keep_programs(Path(folder))
        value, slopes = jax.value_and_grad(survivors)({"day": 3.0, "rates": np.full(20, 0.005)})
        found |= {"survivors": value, "by day": slopes["day"], "by rate": slopes["rates"][0]}
        model, params = je.SIR(response="none"), {"gamma": 0.2, "I0": 1e-3}
        betas = np.linspace(0.3, 0.6, 32)
        grid = je.sweep_model(model, params, "outbreak", beta=betas, days=400, progress=False)
        found["peaks"] = grid["peak"].values
        days = np.arange(0.0, 43, 7)
        cases = 1e6 * je.simulate(model, params | {"beta": 0.4}, days)["incidence"]
        series = je.Observed(je.Series(np.round(cases), days), noise="poisson")
        options = {"method": "mle", "starts": 1, "draws": 20, "progress": False}
        fit = je.fit(model, series, params | {"beta": "estimate"}, population=1e6, **options)
        found["beta"] = fit.parameters["beta"]["estimate"]
    return {name: np.asarray(value).tolist() for name, value in found.items()}


if __name__ == "__main__":
    take_away()
    print(json.dumps(results()))
