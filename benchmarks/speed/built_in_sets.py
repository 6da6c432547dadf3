"""The built-in sets against programs that a user would write by hand, and against themselves at a larger size."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from joblib.externals import loky
from threadpoolctl import threadpool_limits

import cvxsens as cs
from benchmarks.speed import baselines
from benchmarks.timing import fastest, in_own_process, timed
from benchmarks.workloads import NHEFS, NHEFS_TERMS, PERCENTILE, Row, distance, nhefs_study, simulated, simulated_study

LALONDE_TERMS = "age + educ + black + hisp + marr + nodegree + re74 + re75 + I(1*(re74 == 0)) + I(1*(re75 == 0))"
GAMMAS = [1.25, 1.5, 2, 3, 5]
LP_SOLVERS = ("CLARABEL", "ECOS", "HIGHS")


def nhefs_arrays(table: pd.DataFrame = NHEFS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return baselines.design(table, NHEFS_TERMS), table["qsmk"].to_numpy(), table["wt82_71"].to_numpy()


def odds_ratio(quick: bool, tuned: bool = True) -> Row:
    n_boot = 20 if quick else 1000
    ours, result = timed(lambda: nhefs_study().sweep(cs.OddsRatio, GAMMAS, n_boot=n_boot, **PERCENTILE), 5)
    theirs, expected = timed(lambda: baselines.odds_ratio(*nhefs_arrays(), GAMMAS, n_boot, tuned), 2)
    baseline = f"statsmodels Logit {'from a warm start' if tuned else 'with its defaults'}, and a scan"
    return Row("OddsRatio, NHEFS, 5 values", baseline, ours, theirs, 15, distance(result, expected))


def odds_ratio_defaults(quick: bool) -> Row:
    return odds_ratio(quick, tuned=False)


def estimating_equations(quick: bool) -> Row:
    n_boot, some = (10, 2) if quick else (1000, 50)
    model, arrays = cs.Positivity(0.01) & cs.EstimatingEquations(), nhefs_arrays()
    solver = fastest(lambda name: baselines.estimating_equations(*arrays, 0.01, 2, name), LP_SOLVERS)
    ours, result = timed(lambda: nhefs_study().bounds(model, n_boot=n_boot, **PERCENTILE), 2)
    theirs, expected = timed(lambda: baselines.estimating_equations(*arrays, 0.01, some, solver))
    work = "Positivity & EstimatingEquations, NHEFS"
    return Row(work, f"cvxpy with {solver}", ours, theirs * n_boot / some, 10, distance(result, expected))


def quantile_balancing(quick: bool) -> Row:
    n_boot, some = (10, 1) if quick else (1000, 20)
    # Off round numbers, the quantile regressions have one solution, so the two programs can be compared.
    gammas, arrays = [gamma + 0.0137 for gamma in GAMMAS[: 1 if quick else 5]], nhefs_arrays()
    once, quantiles = timed(lambda: baselines.fitted_quantiles(*arrays, gammas))
    solver = fastest(lambda name: baselines.quantile_balancing(*arrays, gammas, quantiles, 1, name), LP_SOLVERS)
    ours, result = timed(lambda: nhefs_study().sweep(cs.QuantileBalancing, gammas, n_boot=n_boot, **PERCENTILE), 2)
    theirs, expected = timed(lambda: baselines.quantile_balancing(*arrays, gammas, quantiles, some, solver))
    work, baseline = "QuantileBalancing, NHEFS, 5 values", f"statsmodels and cvxpy with {solver}"
    # statsmodels' quantile regression is iterative, and stops short of the exact fit.
    return Row(work, baseline, ours, once + theirs * n_boot / some, 20, distance(result, expected), 1e-3)


def lipschitz(quick: bool) -> Row:
    coordinates = ["age", "wt71", "wt82_71"]
    model = cs.OddsRatio(2) & cs.Lipschitz(0.5, on=coordinates)

    def with_controls(count: int) -> pd.DataFrame:
        return NHEFS[(NHEFS["qsmk"] == 1) | ((NHEFS["qsmk"] == 0).cumsum() <= count)]

    def all_pairs(table: pd.DataFrame, solver: str) -> np.ndarray:
        return baselines.lipschitz_att(*nhefs_arrays(table), table[coordinates].to_numpy(), 2, 0.5, solver)

    table, trial = with_controls(100 if quick else 900), with_controls(100 if quick else 200)
    solver = fastest(lambda name: all_pairs(trial, name), LP_SOLVERS, repeats=1)
    ours, result = timed(lambda: nhefs_study(table, estimand="att").bounds(model), 3)
    theirs, expected = timed(lambda: all_pairs(table, solver))
    gap = float(np.abs(expected - [result.lower, result.upper]).max())
    return Row("OddsRatio & Lipschitz, 900 observations", f"every pair, cvxpy with {solver}", ours, theirs, 100, gap)


def stable_balancing(quick: bool) -> Row:
    n_boot, some = (10, 1) if quick else (1000, 5)
    table = cs.datasets.lalonde()
    arrays = baselines.design(table, LALONDE_TERMS), table["treat"].to_numpy(), table["re78"].to_numpy()
    solver = (
        "CLARABEL"
        if quick
        else fastest(
            lambda name: baselines.stable_balancing_att(*arrays, 1.25, 1, name), ("CLARABEL", "ECOS", "OSQP", "SCS"), 1
        )
    )
    options = {"covariates": LALONDE_TERMS, "estimand": "att", "weights": cs.StableBalancing(0.05)}
    study = lambda: cs.Study(table, outcome="re78", treatment="treat", **options)  # noqa: E731
    ours, result = timed(lambda: study().bounds(cs.OddsRatio(1.25), n_boot=n_boot, **PERCENTILE), 2)
    theirs, expected = timed(lambda: baselines.stable_balancing_att(*arrays, 1.25, some, solver))
    gap = distance(result, expected) / table["re78"].std()
    return Row("StableBalancing ATT, LaLonde", f"cvxpy with {solver}", ours, theirs * n_boot / some, 50, gap, 1e-4)


def risk_ratio(quick: bool) -> Row:
    n_boot, some = (4, 1) if quick else (200, 4)
    table, gammas = cs.datasets.simulate_survey(8000 if quick else 53_481, seed=0).data, np.arange(1, 3, 0.25)
    columns = [name for name in table if name not in ("children", "education")]
    options = {"covariates": columns, "estimand": cs.Contrast({1: 1, 4: -1})}
    study = lambda: cs.Study(table, outcome="children", treatment="education", **options)  # noqa: E731
    pairs = [(1, 4), (2, 4), (3, 4)]
    ours, result = timed(lambda: study().pairwise(cs.RiskRatio, gammas, pairs=pairs, n_boot=n_boot, **PERCENTILE))
    x, a, y = (
        baselines.design(table, " + ".join(columns)),
        table["education"].to_numpy(),
        table["children"].to_numpy(float),
    )
    once, start = timed(lambda: baselines.multinomial_start(x, a))
    theirs, expected = timed(lambda: baselines.risk_ratio(x, a, y, gammas, start, some))
    work = "RiskRatio, simulated survey, 8 values, 200 resamples"
    return Row(
        work, "statsmodels MNLogit and a scan", ours, once + theirs * n_boot / some, 10, distance(result, expected)
    )


def sensitivity_value(quick: bool) -> Row:
    options = {"n_boot": 100 if quick else 1000} | PERCENTILE
    ours, found = timed(lambda: nhefs_study().sensitivity_value(cs.OddsRatio, **options), 5)
    theirs, _ = timed(lambda: nhefs_study().sweep(cs.OddsRatio, GAMMAS, **options), 5)
    gap = abs(nhefs_study().bounds(cs.OddsRatio(found.value), **options).ci_lower)
    return Row("sensitivity_value, NHEFS", "our own sweep of 5 values", ours, theirs, 3, gap, at_most=True)


@cs.constraint
def effective_size(w: Any, arm: cs.Arm) -> list[Any]:
    return [cp.sum_squares(w) <= 1.1 * arm.nominal @ arm.nominal]


def user_cone(quick: bool) -> Row:
    repeats = 1 if quick else 15
    solver = fastest(lambda name: baselines.effective_size(*nhefs_arrays(), 3, name), ("CLARABEL", "ECOS"), repeats)
    ours, result = timed(lambda: nhefs_study().bounds(cs.OddsRatio(3) & effective_size), repeats)
    theirs, expected = timed(lambda: baselines.effective_size(*nhefs_arrays(), 3, solver), repeats)
    gap = float(np.abs(expected - [result.lower, result.upper]).max())
    return Row("A user's cone, NHEFS, one bound", f"by hand, cvxpy with {solver}", ours, theirs, 1.3, gap, at_most=True)


def scale_run(n: int) -> tuple[float, float]:
    """The time, and the worst imbalance that the extreme weights leave."""
    table = simulated(n, 15)
    with threadpool_limits(1):
        seconds, result = timed(
            lambda: simulated_study(table).bounds(cs.Positivity(0.01) & cs.EstimatingEquations()), 3
        )
    x, weights = table.filter(like="x").to_numpy(), result.weights
    gaps = [
        (weights[end] * (weights["level"] == z) - 1).to_numpy() @ x / n for end in ("lower", "upper") for z in (0, 1)
    ]
    return seconds, float(np.abs(gaps).max())


def scale(quick: bool) -> Row:
    (small, _), _ = in_own_process(scale_run, 2000 if quick else 100_000)
    (large, gap), peak = in_own_process(scale_run, 20_000 if quick else 1_000_000)
    work = "Positivity & EstimatingEquations, 1,000,000 observations"
    return Row(work, "our own time at 100,000 observations", large, small, 15, gap, at_most=True, peak_gb=peak)


def two_jobs(quick: bool) -> Row:
    def run(n_jobs: int) -> cs.Bounds:
        model = cs.Positivity(0.01) & cs.EstimatingEquations()
        return nhefs_study().bounds(model, n_boot=130 if quick else 6000, n_jobs=n_jobs, **PERCENTILE)

    (one, serial), (two, parallel) = (timed(partial(run, n_jobs), clock=time.perf_counter) for n_jobs in (1, 2))
    loky.get_reusable_executor().shutdown()
    gap = 0.0 if serial.replicates.equals(parallel.replicates) else np.inf
    return Row("Two jobs, with their start-up", "one job", two, one, 1.7, gap)
