"""How closely each path of an outline must agree with its record. The first match holds.

Other seeds and other processors must pass too, so no rule rests on a particular draw.
"""

import re

from outline import FREE, RANK, SHAPE

FITS = "(demo|fit|later|hidden_state)_commands|optimum|posterior|studies|hubs|pooled|particles"
DRAWS = "posterior|prior|posterior_predictive|predictions|log_likelihood|sample_stats"
NOISY = "ess|ess_tail|least_ess|median_ess|r_hat|bad_points|max_pareto_k|p_loo|elpd_se|diff_se"

# Each pattern is searched for in "release:program/path".
RULES = {
    # A saved file gives what it held.
    r":(saved_fits|saved_sweeps)/": 1e-8,
    # Format 2 moved these quantiles to `fitted`, and gave the name to ArviZ's predictive draws.
    r"^8208b3d:.*/predictions/": FREE,
    r"/warnings/pareto-k$": FREE,
    r"/warnings/": 0,
    # The machine, and the size of rounding errors.
    r"/(versions/\w+|cores|\w+_seconds|speed_up)$": SHAPE,
    # As many points as a search chose to take.
    r"/(boundary/(curves|points|to_pandas)|(branch|diagram)/equilibria)/": RANK,
    r":(hopf_curves_of_draws/(curves|to_pandas)|orbits/diagram/to_pandas)/": RANK,
    r":orbits/cycles/0/(t$|to_pandas|values)|-(cycle|branch-epsilon)\.csv/": RANK,
    r":chance/spectrum/(frequency|power|sources|to_pandas)": RANK,
    r"/profile/(log_likelihood|values|to_pandas)": RANK,
    r"/(residual|errors?)$": SHAPE,
    # Single draws, and what a few of them decide.
    rf"(\.nc|/posterior)/({DRAWS})/[^/]+$(?<!_time)(?<!_interval)": SHAPE,
    rf"/({NOISY}|coverage_\d+|collapsed)$": SHAPE,
    r"/draws/|/oscillation/to_pandas/|-oscillation\.csv/": SHAPE,
    r":chance/(runs|quantiles|extinction)": SHAPE,
    r":later_commands/runs/(states|incidence|runs|files)": SHAPE,
    r":long_runs/(spectrum|verdict)/.*(exponents|running|per_day|per_year|starts|/[SIM])$": SHAPE,
    r"/lyapunov/exponents$|:hidden_state_commands/particles/|:saved_fits_in_use/": SHAPE,
    r":optimum/paths/R$": SHAPE,
    # Summaries of draws.
    rf":({FITS})/.*/(sd|spread_low|spread_high|elpd_diff|(relative_)?wis(_log)?)$": 0.35,
    r":chance/(mean|take_off)": 0.35,
    r":(later_commands/)?pooled/(pooled|summary|.*forests)/.*(low|high)$": 0.15,
    rf":({FITS})/.*(forecast|backtest|hub|drift|counterfactual|spectrum)": 0.15,
    r":(fit_commands/(map|each)|optimum/m(ap|le)|studies)/(?!.*(fitted|files)).*"
    r"(estimate|log_likelihood)(s/\w+)?$": 1e-3,
    rf":({FITS}|drift)(/|$)": 0.05,
    r"/peak_day$": 1e-3,
    r"": 1e-4,
}


def rule_for(place):
    return next(rule for pattern, rule in RULES.items() if re.search(pattern, place))
