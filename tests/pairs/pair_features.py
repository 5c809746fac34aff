"""Every feature that the equivalences are crossed with, and which of them can meet."""

from typing import NamedTuple

DRIFTS = ("random walk", "reverting drift", "drifting share", "common drift")
# A study has at most one level of each factor.
FACTORS = {
    "form": ("built-in", "flows", "definitions", "rate function", "bare function"),
    "compartments": ("SIR", "SIS", "SEIR"),
    "force": (
        "mass action",
        "power force",
        "sigmoid force",
        "capped force",
        "frequency-dependent force",
    ),
    "kernel": tuple(
        f"{x} kernel" for x in ("instant", "exponential", "Erlang", "acquisition-fading", "fixed")
    ),
    "response": tuple(
        f"{x} response"
        for x in ("hyperbolic", "quadratic", "exponential", "expression", "function")
    ),
    "message": tuple(
        f"{x} message" for x in ("prevalence", "saturating", "incidence", "flow", "news", "reports")
    ),
    "fatigue": ("time fatigue", "state fatigue"),
    "groups": ("groups", "own memory", "local news"),
    "intervention": ("step", "ramp", "end date", "duration"),
    "covariate": ("covariate", "interpolated covariate"),
    "damping": ("overexposure", "saturating force"),
    "chance": ("particles", "chain"),
    "noise": tuple(
        f"{x} noise"
        for x in (
            *("negative-binomial", "poisson", "rounded-normal", "normal", "lognormal"),
            *("binomial", "beta-binomial"),
        )
    ),
    "delay": ("gamma delay", "lognormal delay"),
    "steps": ("weekly", "weekdays", "uneven steps"),
}
FACTORS |= {
    name: (name,)
    for name in (
        *("people", "births", "waning", "vaccination", "importation", "vectors", "stages"),
        *("initial", "season", "weekly rhythm", "steps in time", "sudden recovery", "threshold"),
        *("values by group", "series by group", "flow noise", "outliers", *DRIFTS),
        *("counts of a flow", "prevalence series", "information series", "serosurvey"),
        *("fading antibodies", "second message", "student-t steps", "incomplete values"),
        "logit link",
        *(
            "activity series",
            "activity power",
            "scale",
            "lead-in",
            "gaps",
            "policy on a series' noise",
        ),
        *("covariate on the share reported", "intervention on the share reported"),
    )
}
FEATURES = tuple(name for levels in FACTORS.values() for name in levels)
KERNELS, GROUPS, CHANCE = (FACTORS[x] for x in ("kernel", "groups", "chance"))

# Each has no meaning without one of the others.
NEEDS = {
    **dict.fromkeys((*FACTORS["response"], *FACTORS["message"], "information series"), KERNELS),
    **dict.fromkeys(("own memory", "local news"), KERNELS),
    **dict.fromkeys((*FACTORS["fatigue"], "activity series", "activity power"), KERNELS),
    **dict.fromkeys(("values by group", "series by group"), GROUPS),
    "vaccination": ("births",),
    "fading antibodies": ("serosurvey",),
    "flow noise": CHANCE,
    "outliers": DRIFTS,
    "student-t steps": ("random walk",),
    "logit link": ("drifting share",),
    "policy on a series' noise": tuple(
        x for x in FACTORS["noise"] if x not in ("poisson noise", "binomial noise")
    ),
}
# There is no way to ask for the one with any of the others.
APART = {
    "built-in": (
        *(*FACTORS["force"][1:], "saturating force"),
        *("expression response", "flow message", "people", "importation", "vectors", "stages"),
        *("initial", "weekly rhythm", "steps in time", "threshold", "flow noise"),
        "second message",
    ),
    "bare function": ("flow noise", "reports message", "activity series", "activity power"),
    "SIS": ("waning", "threshold"),
}


class Refusal(NamedTuple):
    """A row of the manual's table. It holds for a study with one of each of the `features`."""

    one: str
    other: str
    message: str
    features: tuple[tuple[str, ...] | str, ...]
    unless: tuple[str, ...] = ()

    @property
    def choices(self):
        return [(each,) if isinstance(each, str) else each for each in self.features]


def _policy_on(kind, message, *features):
    return Refusal("A policy", f"On {kind}", message, (f"policy on {kind}", *features))


REFUSED = (
    Refusal("A bare function", "Groups", "is a bare function", ("bare function", GROUPS)),
    Refusal(
        "A bare function",
        "Counts of a flow",
        "cannot measure|applies to incidence or a flow",
        ("bare function", "counts of a flow"),
    ),
    Refusal(
        "A bare function",
        "Random runs, or particles with no drift",
        "a bare function does not list them",
        ("bare function", CHANCE),
        DRIFTS,
    ),
    Refusal(
        "A bare function", "A chain in steps", "does not list them", ("bare function", "chain")
    ),
    Refusal(
        "A bare function",
        "Fading antibodies",
        "followed along the flows",
        ("bare function", "fading antibodies", "serosurvey"),
    ),
    Refusal(
        "Student-t steps",
        "Random runs, particles or the noise spectrum",
        "student-t steps",
        ("student-t steps", "random walk", CHANCE),
    ),
    Refusal(
        "The link `logit`",
        "Positives out of trials",
        "logit is for a share",
        ("logit link", "drifting share", ("binomial noise", "beta-binomial noise")),
    ),
    Refusal("A fixed delay", "Drift", "Drift cannot .* fixed delay", ("fixed kernel", DRIFTS)),
    Refusal(
        "A fixed delay", "Random runs, or particles", "'fixed' reads", ("fixed kernel", CHANCE)
    ),
    Refusal(
        "A fixed delay",
        "Local news, or a memory for each group",
        "A fixed delay has one M",
        ("fixed kernel", GROUPS[1:]),
    ),
    Refusal(
        "`hears`",
        "Local news",
        "hears cannot go with local news",
        ("reports message", "local news", "exponential kernel"),
    ),
    Refusal(
        "Fatigue",
        "A response that is a function",
        "write fatigue into your own",
        (FACTORS["fatigue"], "function response", KERNELS),
    ),
    Refusal(
        "Pooling",
        "Different populations, in a model that starts with a fixed head count",
        "populations differ",
        ("pooled", "bare function", "people"),
    ),
    Refusal(
        "A reporting delay",
        "Intervals that are not whole days",
        "needs intervals of whole days",
        (FACTORS["delay"], "years"),
    ),
    Refusal(
        "`completeness`",
        "Positives out of trials",
        "come in together",
        ("incomplete values", ("binomial noise", "beta-binomial noise")),
    ),
    Refusal("Weekdays", "Values that are not daily", "need daily values", ("weekdays", "years")),
    Refusal(
        "A drift that reverts",
        "A timescale under one day",
        "reversion.*at least 1",
        ("reverting drift", "years"),
    ),
    _policy_on("a start", "sets the start"),
    _policy_on("a fixed delay", "one length for all time", "fixed kernel"),
    _policy_on("a reporting delay", "reporting delay is the same", FACTORS["delay"]),
    _policy_on("a drift's own parameter", "one sd and one timescale", "random walk"),
    _policy_on("`outliers`", "one share for all time", "random walk"),
    _policy_on("a date or a ramp", "sets the time of a change", FACTORS["intervention"]),
)
_CONDITIONS = [(each.choices, each.unless) for each in REFUSED]

FILTER_FAULTS = {
    "threshold": "the filter does not locate the crossing of a threshold on a state",
}


def has_meaning(features):
    needs = all(not features.isdisjoint(NEEDS[name]) for name in NEEDS.keys() & features)
    return needs and all(features.isdisjoint(APART[name]) for name in APART.keys() & features)


def is_refused(features):
    apart = features.isdisjoint
    return any(not any(map(apart, choices)) and apart(unless) for choices, unless in _CONDITIONS)


def meets_filter_fault(features):
    return not (features.isdisjoint(DRIFTS) or features.isdisjoint(FILTER_FAULTS))
