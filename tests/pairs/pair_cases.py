"""A random study with a given set of features, written with the public API alone.

Its epidemic is gentle and about eight reports are expected of each value, so that one set of small
counts suits every study, and its log-likelihood feels each expected value.
"""

import dataclasses
import functools
import zlib
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from pair_features import DRIFTS, FACTORS

import jaxepi as je

DAYS = 28
FORCES = {
    "mass action": ("{I}", {}),
    "power force": ("{I}^power / 1.2", {"power": 0.96}),
    "sigmoid force": ("{I}^2 / (half + {I})", {"half": 0.001}),
    "capped force": ("min({I}, cap)", {"cap": 0.008}),
    "frequency-dependent force": ("I / (S + I + R)", {}),
}
MESSAGES = {
    "prevalence": "k * {I}",
    "saturating": "k * {I} / (1 + q * {I})",
    "incidence": "k * incidence / {N}",
    "flow": "k * recovery / {N}",
}


@dataclass(frozen=True)
class Case:
    """Features, and a seed for every number. The other fields are for the equivalences."""

    features: frozenset[str]
    seed: int = 0
    population: float = 1e9
    drift_sd: float | None = None
    # The part of the population that the first series sees, in place of one group.
    seen: float = 1.0

    def __contains__(self, feature):
        return feature in self.features

    def level(self, factor):
        return next((each for each in FACTORS[factor] if each in self), None)

    @property
    def drifts(self):
        return [each for each in DRIFTS if each in self]

    def changed(self, add=(), drop=(), **fields):
        features = self.features.difference(drop).union(add)
        return dataclasses.replace(self, features=features, **fields)

    def rng(self, purpose):
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    @property
    def shares(self):
        first = self.rng("sizes").uniform(0.25, 0.45)
        return np.array([first, 1 - first])

    def __str__(self):
        return f"Case(frozenset({sorted(self.features)}), {self.seed})"


def fatigue(M, params):
    return 0.3 + 0.7 / (1 + params["zeta"] * M)


def infection(t, state, params):
    return state["S"] * state["force"]


def season_in_years(t, params):
    return 1 + params["seasonality"] * jnp.cos(2 * np.pi * (t - params["season_peak"]))


class Study:
    """`model`, `params` and `series(draw)` of a case. `kinds` says what each parameter is."""

    def __init__(self, case):
        self.case, self.params, self.kinds = case, {}, {}
        self.unit = 365.0 if "years" in case else 1.0
        self.heads = case.population if "people" in case else 1.0
        self.contacts = case.rng("contacts").uniform(3, 9) if case.level("groups") else 1.0
        self.lead = 7 * bool("lead-in" in case or case.level("delay"))
        parts = self._information()
        infection, other = self._force(), self._other_flows()
        self.observations = self._observations()
        settings = {"drift": self._drift(), "policy": self._policies()}
        step = 1 / 512 if "short steps" in case else 1 / 2
        settings["step"] = step / self.unit if "chain" in case else None
        if "built-in" in case:
            if "season" in case and "years" in case:
                parts["season"] = season_in_years
            family = getattr(je, case.level("compartments") or "SIR")
            model = family(**{"response": "none"} | parts, **settings)
        else:
            model = self._from_flows(infection, other, parts, settings)
        self.model = model.with_groups(self._groups())
        self.particles = 0 if not case.level("chance") else 50 if "short steps" in case else 400

    def value(self, name, typical, *, per_day=0, kind="any other", by_group=False, spread=0.1):
        """Give a parameter its value, and return its name."""
        case = self.case
        value = typical * np.exp(case.rng(name).uniform(-spread, spread)) * self.unit**per_day
        if by_group and "values by group" in case and case.level("groups"):
            value = value * (np.ones(2) if "alike" in case else np.array([0.9, 1.05]))
        self.params[name], self.kinds[name] = value, kind
        return name

    def text(self, expression):
        whole = "population" if "people" in self.case else "1"
        shares = {x: x if whole == "1" else f"({x} / {whole})" for x in "IRW"}
        return expression.format(N=whole, **shares).replace(" / 1 ", " ").removesuffix(" / 1")

    def _groups(self):
        case = self.case
        if not (sharing := case.level("groups")):
            return None
        # With equal row sums, groups of any size and any liking for their own kind are alike.
        mixed = case.rng("mixing").uniform(0.3, 0.8)
        own = 1 - mixed + (np.zeros(2) if "alike" in case else np.array([0.2, -0.15]))
        matrix = self.contacts * (mixed * case.shares + np.diag(own))
        options = {"local news": {"news": "local"}, "own memory": {"memory": "own"}}
        sizes = case.population * case.shares
        return je.Groups(["a", "b"], sizes, matrix, **options.get(sharing, {}))

    def _information(self):
        case = self.case
        if not (kernel := (case.level("kernel") or "").removesuffix(" kernel")):
            return {}
        message = (case.level("message") or "prevalence").removesuffix(" message")
        response = (case.level("response") or "hyperbolic").removesuffix(" response")
        if kernel == "fixed":
            self.value("delay", 6, per_day=-1, kind="a fixed delay")
        elif kernel != "instant":
            self.value("epsilon", 0.3, per_day=1, by_group="groups" not in case)
        if kernel == "acquisition-fading":
            self.value("acquisition", 0.5, per_day=1)
        rate = message in ("incidence", "flow", "reports")  # M is then a rate too.
        self.typical_M = (0.001 * self.unit) if rate else 0.005
        power = 2 if response == "quadratic" else 1
        self.value("zeta", 0.12 / self.typical_M**power, by_group=True)
        if message == "news":
            # Not on a day of the information series, where rounding decides which value holds.
            days = np.array([0, 4, 8, 14, 18, 22, 28, 32]) / self.unit
            message = je.News(days, case.rng("news").uniform(0.002, 0.008, len(days)))
        elif message != "reports":
            self.value("k", 0.5)
            if message == "saturating":
                self.value("q", 20)
            if "people" in case or message == "flow":
                message = self.text(MESSAGES[message])
        kernels = {"Erlang": je.Erlang(3)}
        if "one stage" in case:
            kernels |= {"exponential": je.Erlang(1)}
        responses = {"function": fatigue, "expression": "1 - 0.8 * tanh(zeta * M)"}
        if tiring := (case.level("fatigue") or "").removesuffix(" fatigue"):
            self.value("fatigue_rate", 0.02 if tiring == "time" else 0.3, per_day=1)
        if tiring == "state":
            self.value("fatigue_recovery", 0.05, per_day=1)
        if "activity power" in case:
            self.value("activity_power", 1.3)
        return {
            "kernel": kernels.get(kernel, kernel),
            **({"hears": "heard"} if message == "reports" else {"message": message}),
            "fatigue": tiring or None,
            "response": responses.get(response, response),
        }

    def _force(self):
        """The force of infection, as what multiplies beta and what is met."""
        case, factors = self.case, ["beta"]
        met, numbers = FORCES[case.level("force") or "mass action"]
        for name, typical in numbers.items():
            self.value(name, typical, spread=0.01 if name == "power" else 0.1)
        self.value("beta", 0.25 / self.contacts, per_day=1, by_group=True, spread=0.05)
        if "overexposure" in case:
            met += f" * (1 + {self.value('alpha', 5)} * {{I}})"
        if "saturating force" in case:
            met += f" / (1 + {self.value('crowding', 10)} * {{I}})"
        if "season" in case:
            self.value("seasonality", 0.2)
            self.value("season_peak", 100, per_day=-1)
            factors.append(
                f"(1 + seasonality * cos(2 * pi * (t - season_peak) / {365 / self.unit}))"
            )
        if "weekly rhythm" in case:
            self.value("rhythm", 0.6)
            factors.append(f"(1 + rhythm * cos(2 * pi * t / {7 / self.unit}))")
        if "steps in time" in case:
            first, last, term, half = np.array([8.4, 13.7, 9, 3.3]) / self.unit
            self.value("closure", 0.2)
            factors.append(f"(1 - closure * (after({first}) - after({last})))")
            factors.append(f"(1 + closure * between(mod(t, {term}), 0, {half}))")
        if "second message" in case:
            self.value("epsilon_Z", 0.4, per_day=1), self.value("alarm", 5)
            factors.append("exp(-alarm * Z)")
        if "threshold" in case:
            self.value("limit", 0.015), self.value("caution", 0.2)
            factors.append(self.text("(1 - caution * between({R}, limit, 2))"))
        return " * ".join(factors), self.text(met)

    def _other_flows(self):
        """Each as (name, source, target, rate), with X for each state that people are in."""
        case, entry = self.case, "E" if "SEIR" in self.case else "I"
        self.value("gamma", 0.2, per_day=1, by_group=True, spread=0.05)
        self.value("I0", 0.01 * self.heads, kind="a start")
        flows = []
        if "SEIR" in case:
            self.value("sigma", 0.7, per_day=1)
            flows.append(("onset", "E", "I", "sigma * E"))
        if "waning" in case:
            self.value("omega", 0.05, per_day=1)
            flows.append(("waning", "R", "S", "omega * R"))
        if "births" in case:
            self.value("mu", 0.01, per_day=1)
            unvaccinated = " * (1 - p0)" * ("vaccination" in case)
            flows.append(("birth", None, "S", self.text("mu * {N}") + unvaccinated))
            flows.append(("death_X", "X", None, "mu * X"))
        if "vaccination" in case:
            self.value("p0", 0.3), self.value("phi0", 0.2)
            flows.append(("birth_vaccination", None, "R", self.text("mu * {N} * p0")))
            flows.append(("later_vaccination", "S", "R", "mu * phi0 * S"))
        if "importation" in case:
            self.value("iota", 2e-4, per_day=1)
            flows.append(("imported", "S", entry, "iota * S"))
        if "vectors" in case:
            self.value("beta_v", 0.2 / self.contacts, per_day=1)
            self.value("beta_w", 0.03 / self.contacts, per_day=1)
            self.value("nu", 0.3, per_day=1), self.value("V0", self.heads, kind="a start")
            flows.append(("bite", "V", "W", self.text("beta_v * V * {I}")))
            flows.append(("bitten", "S", entry, self.text("beta_w * S * {W}")))
            flows.append(("turnover", "W", "V", "nu * W"))
        return flows

    def _from_flows(self, force, others, parts, settings):
        case, define, initial = self.case, {}, {}
        ill = ["I_a", "I_b"] if "stages by hand" in case else ["I"]
        hosts = ["S", *["E"] * ("SEIR" in case), *ill, "R"]
        rate = f"{force[0]} * S * {force[1]}"
        if "rate function" in case:
            define["force"], rate = f"{force[0]} * contacts({force[1]})", infection
        elif "definitions" in case:
            define["force"], rate = " * ".join(force), "force * S"
        # While R is all but empty, a noise on its inflow is followed through every tiny burst.
        if "initial" in case or "flow noise" in case:
            initial["R"] = "0.5 * I0"
        recovered, stages = "S" if "SIS" in case else "R", {"stages": 2} if "stages" in case else {}
        noise = "shake" if "flow noise" in case else 0.0
        flows = [je.Flow("recovery", "I", recovered, "gamma * I", noise=noise, **stages)]
        if "stages by hand" in case:
            define["I"], initial = "I_a + I_b", initial | {"I_a": "I0", "I_b": 0}
            flows = [
                je.Flow("progress", "I_a", "I_b", "2 * gamma * I_a", noise=noise),
                je.Flow("recovery", "I_b", recovered, "2 * gamma * I_b", noise=noise),
            ]
        stages = {"stages": 1} if "one stage" in case else {}
        flows.append(je.Flow("infection", "S", hosts[1], rate, noise=noise, **stages))
        for name, source, target, rate in others:
            for state in hosts if source == "X" else [source]:
                own = (text.replace("X", str(state)) for text in (name, rate))
                flows.append(je.Flow(next(own), state, ill[0] if target == "I" else target, *own))
        vectors, bare = "vectors" in case, "bare function" in case
        model = je.from_flows(
            hosts + ["V", "W"] * vectors,
            flows,
            infected=hosts[1:-1] + ["W"] * vectors,
            hosts=hosts if vectors else None,
            define=define,
            messages={"Z": (self.text("{I}"), je.Erlang(2))} if "second message" in case else {},
            initial=initial,
            units="people" if "people" in case else "fractions",
            population=case.population if "people" in case else None,
            period=365 / self.unit,
            ranges={"gamma": (0, 1e3)},
            **parts,
            **({} if bare else settings),
        )
        return self._bare(model, settings) if bare else model

    @staticmethod
    def _bare(model, settings):
        names = ("infected", "hosts", "units", "new_infections", "outputs", "delay", "period")
        kept = {name: getattr(model, name) for name in (*names, "breakpoints")}
        settings["policy"] += model.policy  # The news.

        def field(t, y, params):
            return model.field(t, y, params)

        return je.Model(field, model.states, initial=model.start, **kept, **settings)

    def _drift(self):
        case = self.case
        if "flow noise" in case:
            self.value("shake", 0.002 / self.unit**0.5, by_group=True)
        if not case.drifts:
            return []
        # Particles must be able to follow it, in the few that there are.
        sd = case.drift_sd or (0.002 if "chain" in case else 0.01 if case.level("chance") else 0.05)
        self.value("wander", sd * self.unit**0.5, kind="a drift's own parameter")
        self.value("outliers", 0.02 * ("outliers" in case), kind="`outliers`")
        if "reverting drift" in case:
            self.value("reversion", 20, per_day=-1, kind="a drift's own parameter")
        steps = "student-t" if "student-t steps" in case else "normal"
        link = "logit" if "logit link" in case else "log"
        drifts = {
            "random walk": je.Drift("beta", "wander", steps=steps),
            "reverting drift": je.Drift("gamma", "wander", "reversion"),
            "common drift": je.Drift("beta", "wander", common=True),
            "drifting share": je.Drift("rho", "wander", link=link),
        }
        return [drifts[name] for name in case.drifts]

    def _policies(self):
        case, unit, policies = self.case, self.unit, []
        date = functools.partial(self.value, per_day=-1, kind="a date or a ramp")
        days = np.arange(0, DAYS + self.lead, 3) + 1.0
        if kind := case.level("intervention"):
            ramp = date("ramp", 8) if kind == "ramp" else 0.0
            size = self.value("size", 0.15, by_group=True)
            end = date("lifted", 23) if kind == "end date" else None
            duration = date("lasting", 12) if kind == "duration" else None
            policies.append(je.Intervention(date("day", 11), size, ramp, "beta", end, duration))
        if "sudden recovery" in case:
            policies.append(je.Intervention((self.lead + 24) / unit, -7, on="gamma"))
        if kind := case.level("covariate"):
            values, smooth = case.rng("mobility").uniform(0.8, 1.2, len(days)), kind != "covariate"
            link = {"link": "exponential", "interpolate": True} if smooth else {}
            effect = self.value("effect", 0.8)
            policies.append(je.Covariate(days / unit, values - smooth, effect, **link))
        if "covariate on the share reported" in case:
            effort = case.rng("effort").uniform(0.5, 1.4, DAYS + self.lead)
            policies.append(je.Covariate(np.arange(len(effort)) / unit, effort, on="rho"))
        if "intervention on the share reported" in case:
            policies.append(je.Intervention(17.4 / unit, 0.4, 5 / unit, on="rho"))
        if "policy on a series' noise" in case:
            policies.append(je.Intervention(16 / unit, -0.5, on="spread"))
        # Constant policies, before and after the others, which a changed value makes up for.
        for name, kind in self.kinds.items():
            if f"policy on {kind}" in case:
                rng = case.rng(f"constant {name}")
                factor = rng.uniform(1.2, 1.6)
                self.params[name] = self.params[name] / factor
                forms = [
                    je.Covariate([0, 10 / unit], [factor, factor], on=name),
                    je.Intervention(0, 1 - factor, on=name),
                ]
                policies.insert(rng.integers(len(policies) + 1), forms[rng.integers(2)])
        return policies

    def _observations(self):
        """For each series, its edges in days and the arguments of `Observed`."""
        case = self.case
        edges = {"weekdays": np.arange(DAYS + 1), "uneven steps": np.array([0, 4, 14, 15, DAYS])}
        edges = edges.get(case.level("steps"), np.arange(0, DAYS + 1, 7))
        measures = "recovery" if "counts of a flow" in case else "incidence"
        events = 0.0028 * DAYS / (len(edges) - 1)
        if "series by group" in case and case.level("groups"):
            measures += "[a]"
        events *= case.shares[0] if "series by group" in case else 1.0
        noise = (case.level("noise") or "negative-binomial").removesuffix(" noise")
        trials = 4000 if noise in ("binomial", "beta-binomial") else None
        whole = trials / (case.shares[0] if "series by group" in case else 1) if trials else None
        # Few people for a value of 1 make the share reported a large one, as thinning needs.
        people = 16 / events if "scale" in case else whole or case.population
        first = {"measures": measures, "reporting": self.value("rho", 8 / events / people)}
        if "scale" in case or (case.seen != 1 and not trials):
            scale = case.seen * people / self.heads / (trials or 1)
            first["scale"] = self.value("scale", scale, spread=0)
        if kind := case.level("delay"):
            mean = self.value("wait", 4, per_day=-1, kind="a reporting delay")
            first["delay"] = je.ReportingDelay(mean, distribution=kind.split()[0])
        spreads = {"negative-binomial": 20, "rounded-normal": 0.5, "normal": 5, "lognormal": 0.7}
        spreads["beta-binomial"] = 5000
        own = {"noise": noise, "trials": trials, "weekdays": "weekdays" in case}
        if "incomplete values" in case:
            own["completeness"] = [0.6, 0.9]
        if noise in spreads:
            own["noise_parameter"] = self.value("spread", spreads[noise])
        for number, day in enumerate(("mon", "tue", "wed", "thu", "fri", "sat")):
            if "weekdays" in case:
                self.value(f"weekday_{day}", 0.2 * (-1) ** number, spread=0.5)
        found = [(edges, first | own)]
        if "prevalence series" in case:
            share = self.value("share_ill", 600 / case.population)
            level = {"measures": "prevalence", "reporting": share, "noise": "poisson"}
            found.append((np.arange(3, DAYS, 6), level))
        if "information series" in case:
            proxy = {"measures": "information", "noise": "normal", "noise_parameter": 4.0}
            found.append((np.arange(5, DAYS, 7), proxy | {"scale": 6 / self.typical_M}))
        if "fading antibodies" in case:
            self.value("fading", 0.02, per_day=1)
        if "activity series" in case:
            index = {"measures": "activity", "noise": "normal", "noise_parameter": 2.0}
            found.append((np.arange(1, DAYS, 7), index | {"scale": self.value("usual", 4)}))
        for step, name in ((1, "zeros by day"), (7, "zeros by week")):
            if name in case:
                few = {"noise": "poisson", "scale": 2 * people / self.heads / (len(edges) - 1)}
                found.append((np.arange(0, DAYS + 1, step), first | few))
        return found

    def series(self, draw):
        """Counts that are simulated from no model. Each `draw` gives others, of the same shape."""
        case, found = self.case, []
        zeros = "zeros by day" in case or "zeros by week" in case
        for number, (edges, options) in enumerate(self.observations):
            rng = case.rng(f"values {draw} {number}")
            values = rng.integers(1, 7, len(edges) - 1).astype(float)
            values[(edges[:-1] >= 24) & ("sudden recovery" in case)] = 1
            if "gaps" in case:
                values[1] = np.nan
            if zeros and number == len(self.observations) - 1:
                values = np.where(edges[:-1] // 7 % 3 == draw % 3, 0.0, np.nan)
            start = float(self.lead + edges[0]) / self.unit
            series = je.Series(values, (edges - edges[0]) / self.unit, start, f"series {number}")
            found.append(je.Observed(series, **options))
        if "reports message" in case:
            # No edge is a day of the information series, where rounding decides which rate holds.
            edges = np.array([0, 4, 8, 14, 18, 22, DAYS + self.lead])
            counts = case.rng("reports").uniform(5e-4, 2e-3, 6) * np.diff(edges) * case.population
            heard = je.Series(counts.round(), edges / self.unit, 0.0, "heard")
            found.append(je.Observed(heard, fitted=False))
        if "serosurvey" in case:
            fading = "fading" if "fading antibodies" in case else None
            found.append(je.Serosurvey(19.5 / self.unit, 8 + draw, 100, 0.9, 0.98, fading=fading))
        return found

    @property
    def setting(self):
        return {"population": self.case.population, "start": 0, "particles": self.particles}

    def log_likelihood(self, draw=0, pace=1.0, **changes):
        function = je.log_likelihood(self.model, self.series(draw), **self.setting)
        return float(function(self.at(pace) | changes))

    def at(self, pace):
        return self.params | {"beta": pace * self.params["beta"]}

    @functools.cached_property
    def pace(self):
        """The factor on beta that best suits the counts. Particles cannot give far-off ones."""
        return max(
            (0.65, 0.75, 0.87, 1.0, 1.15, 1.3), key=lambda pace: self.log_likelihood(0, pace)
        )


study = functools.lru_cache(maxsize=32)(Study)
