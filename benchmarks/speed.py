"""cvxsens against its speed targets: ``python -m benchmarks.speed [--quick] [names]``.

Each figure is a ratio of two times from this one run, on one thread. Times include building the study and all refits.
A slow baseline is timed on fewer resamples and scaled up. Every benchmark also checks that the answers agree.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from joblib.externals import loky
from scipy.special import expit
from threadpoolctl import threadpool_limits

import cvxsens as cs
from benchmarks import baselines
from benchmarks.timing import fastest, hardware, in_own_process, timed

NHEFS_TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + smokeyrs"
    " + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
LALONDE_TERMS = "age + educ + black + hisp + marr + nodegree + re74 + re75 + I(1*(re74 == 0)) + I(1*(re75 == 0))"
NHEFS = cs.datasets.nhefs().dropna(subset="wt82_71")
GAMMAS = [1.25, 1.5, 2, 3, 5]
LP_SOLVERS = ("CLARABEL", "ECOS", "HIGHS")


@dataclass(frozen=True)
class Row:
    """``target`` is the least speed-up, or with ``at_most`` the greatest ratio of our time to the baseline's."""

    work: str
    baseline: str
    our_seconds: float
    baseline_seconds: float
    target: float
    disagreement: float
    allowed_disagreement: float = 1e-5
    at_most: bool = False
    peak_gb: float = np.nan

    @property
    def ratio(self) -> float:
        return (self.our_seconds / self.baseline_seconds) ** (1 if self.at_most else -1)

    @property
    def met(self) -> bool:
        return (self.ratio <= self.target if self.at_most else self.ratio >= self.target) and not self.peak_gb >= 2


def nhefs_study(table: pd.DataFrame = NHEFS, **options: Any) -> cs.Study:
    return cs.Study(table, outcome="wt82_71", treatment="qsmk", covariates=NHEFS_TERMS, **options)


def nhefs_arrays(table: pd.DataFrame = NHEFS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return baselines.design(table, NHEFS_TERMS), table["qsmk"].to_numpy(), table["wt82_71"].to_numpy()


def distance(result: Any, expected: np.ndarray) -> float:
    """The worst gap between our first replicates and a baseline's, of shape (resamples, rows, 2)."""
    ours = (
        result.replicates[["lower", "upper"]]
        .to_numpy()
        .reshape(expected.shape[1], -1, 2)
        .swapaxes(0, 1)[: len(expected)]
    )
    return float(np.max(np.where(np.isnan(ours) & np.isnan(expected), 0, np.abs(ours - expected))))


def odds_ratio(quick: bool, tuned: bool = True) -> Row:
    n_boot = 20 if quick else 1000
    ours, result = timed(lambda: nhefs_study().sweep(cs.OddsRatio, GAMMAS, n_boot=n_boot, seed=0), 5)
    theirs, expected = timed(lambda: baselines.odds_ratio(*nhefs_arrays(), GAMMAS, n_boot, tuned), 3)
    baseline = f"statsmodels Logit {'from a warm start' if tuned else 'with its defaults'}, and a scan"
    return Row("OddsRatio, NHEFS, 5 values", baseline, ours, theirs, 15, distance(result, expected))


def odds_ratio_defaults(quick: bool) -> Row:
    return odds_ratio(quick, tuned=False)


def estimating_equations(quick: bool) -> Row:
    n_boot, some = (10, 2) if quick else (1000, 100)
    model, arrays = cs.Positivity(0.01) & cs.EstimatingEquations(), nhefs_arrays()
    solver = fastest(lambda name: baselines.estimating_equations(*arrays, 0.01, 2, name), LP_SOLVERS)
    ours, result = timed(lambda: nhefs_study().bounds(model, n_boot=n_boot, seed=0), 2)
    theirs, expected = timed(lambda: baselines.estimating_equations(*arrays, 0.01, some, solver), 2)
    work = "Positivity & EstimatingEquations, NHEFS"
    return Row(work, f"cvxpy with {solver}", ours, theirs * n_boot / some, 10, distance(result, expected))


def quantile_balancing(quick: bool) -> Row:
    n_boot, some = (10, 1) if quick else (1000, 50)
    # Off round numbers, the quantile regressions have one solution, so the two programs can be compared.
    gammas, arrays = [gamma + 0.0137 for gamma in GAMMAS[: 1 if quick else 5]], nhefs_arrays()
    once, quantiles = timed(lambda: baselines.fitted_quantiles(*arrays, gammas))
    solver = fastest(lambda name: baselines.quantile_balancing(*arrays, gammas, quantiles, 1, name), LP_SOLVERS)
    ours, result = timed(lambda: nhefs_study().sweep(cs.QuantileBalancing, gammas, n_boot=n_boot, seed=0), 2)
    theirs, expected = timed(lambda: baselines.quantile_balancing(*arrays, gammas, quantiles, some, solver), 2)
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

    table, trial = with_controls(100 if quick else 900), with_controls(100 if quick else 350)
    solver = fastest(lambda name: all_pairs(trial, name), LP_SOLVERS, repeats=1)
    ours, result = timed(lambda: nhefs_study(table, estimand="att").bounds(model), 3)
    theirs, expected = timed(lambda: all_pairs(table, solver))
    gap = float(np.abs(expected - [result.lower, result.upper]).max())
    return Row("OddsRatio & Lipschitz, 900 rows", f"every pair, cvxpy with {solver}", ours, theirs, 100, gap)


def simulated(n: int, n_terms: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, n_terms))).add_prefix("x")
    table["z"] = (rng.random(n) < expit(0.4 * (table["x0"] + table["x1"]))).astype(int)
    return table.assign(y=table["x0"] - 0.5 * table["x1"] + table["z"] + rng.normal(size=n))


def simulated_study(table: pd.DataFrame, **options: Any) -> cs.Study:
    return cs.Study(table, outcome="y", treatment="z", covariates=list(table.filter(like="x")), **options)


def lipschitz_run(n_controls: int) -> tuple[float, float]:
    """The time, and the worst violation of any pair."""
    table = simulated(3 * n_controls, 2)
    table = table[(table["z"] == 0).cumsum() <= n_controls]
    with threadpool_limits(1):
        seconds, result = timed(
            lambda: simulated_study(table, estimand="att").bounds(cs.OddsRatio(2) & cs.Lipschitz(0.5))
        )
    points = table[["x0", "x1", "y"]]
    points, weights = (points / points.std())[table["z"] == 0].to_numpy(), result.weights[table["z"] == 0]
    logs = np.log(weights[["lower", "upper"]].to_numpy() / weights[["nominal"]].to_numpy())
    return seconds, max(
        (logs[i] - logs - 0.5 * np.linalg.norm(points - points[i], axis=1)[:, None]).max() for i in range(n_controls)
    )


def lipschitz_memory(quick: bool) -> Row:
    (seconds, violation), peak = in_own_process(lipschitz_run, 300 if quick else 10_000)
    return Row("OddsRatio & Lipschitz, 10,000 rows", "none: under 2 GB", seconds, seconds, 1, violation, peak_gb=peak)


def stable_balancing(quick: bool) -> Row:
    n_boot, some = (10, 1) if quick else (1000, 10)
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
    ours, result = timed(lambda: study().bounds(cs.OddsRatio(1.25), n_boot=n_boot, seed=0), 2)
    theirs, expected = timed(lambda: baselines.stable_balancing_att(*arrays, 1.25, some, solver))
    gap = distance(result, expected) / table["re78"].std()
    return Row("StableBalancing ATT, LaLonde", f"cvxpy with {solver}", ours, theirs * n_boot / some, 50, gap, 1e-4)


def risk_ratio(quick: bool) -> Row:
    n_boot, some = (4, 1) if quick else (1000, 10)
    table, gammas = cs.datasets.simulate_survey(8000 if quick else 53_481, seed=0).data, np.arange(1, 3, 0.25)
    columns = [name for name in table if name not in ("children", "education")]
    options = {"covariates": columns, "estimand": cs.Contrast({1: 1, 4: -1})}
    study = lambda: cs.Study(table, outcome="children", treatment="education", **options)  # noqa: E731
    pairs = [(1, 4), (2, 4), (3, 4)]
    ours, result = timed(lambda: study().pairwise(cs.RiskRatio, gammas, pairs=pairs, n_boot=n_boot, seed=0))
    x, a, y = (
        baselines.design(table, " + ".join(columns)),
        table["education"].to_numpy(),
        table["children"].to_numpy(float),
    )
    once, start = timed(lambda: baselines.multinomial_start(x, a))
    theirs, expected = timed(lambda: baselines.risk_ratio(x, a, y, gammas, start, some))
    work = "RiskRatio, simulated survey, 8 values"
    return Row(
        work, "statsmodels MNLogit and a scan", ours, once + theirs * n_boot / some, 10, distance(result, expected)
    )


def sensitivity_value(quick: bool) -> Row:
    options = {"n_boot": 100 if quick else 1000, "seed": 0}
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
    work = "Positivity & EstimatingEquations, 1,000,000 rows"
    return Row(work, "our own time at 100,000 rows", large, small, 15, gap, at_most=True, peak_gb=peak)


def two_jobs(quick: bool) -> Row:
    def run(n_jobs: int) -> cs.Bounds:
        model = cs.Positivity(0.01) & cs.EstimatingEquations()
        return nhefs_study().bounds(model, n_boot=130 if quick else 6000, seed=0, n_jobs=n_jobs)

    (one, serial), (two, parallel) = timed(lambda: run(1)), timed(lambda: run(2))
    loky.get_reusable_executor().shutdown()
    gap = 0.0 if serial.replicates.equals(parallel.replicates) else np.inf
    return Row("Two jobs, with their start-up", "one job", two, one, 1.7, gap)


BENCHMARKS: list[Callable[[bool], Row]] = [
    odds_ratio,
    odds_ratio_defaults,
    estimating_equations,
    quantile_balancing,
    lipschitz,
    lipschitz_memory,
    stable_balancing,
    risk_ratio,
    sensitivity_value,
    user_cone,
    scale,
    two_jobs,
]


def main() -> int:
    by_name = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes: checks the answers, not the targets")
    parser.add_argument("--csv", type=Path, help="also write the figures here")
    options = parser.parse_args()
    if unknown := set(options.names) - set(by_name):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    print(hardware())
    rows = []
    for name in options.names or by_name:
        with threadpool_limits(1):
            rows.append(row := by_name[name](options.quick))
        verdict = "" if options.quick else f", target {row.target:g} {'met' if row.met else 'MISSED'}"
        memory = "" if np.isnan(row.peak_gb) else f", peak {row.peak_gb:.2f} GB"
        times = f"{row.our_seconds:.3g} s against {row.baseline_seconds:.3g} s ({row.baseline})"
        ratio = f"{row.ratio:.3g} times {'as long' if row.at_most else 'faster'}"
        print(f"{row.work}: {times}; {ratio}{verdict}{memory}; answers differ by {row.disagreement:.1e}", flush=True)
    if options.csv:
        pd.DataFrame([asdict(row) | {"ratio": row.ratio, "met": row.met} for row in rows]).to_csv(
            options.csv, index=False
        )
    wrong = [row.work for row in rows if not row.disagreement <= row.allowed_disagreement]
    if wrong:
        print(f"The answers disagree: {'; '.join(wrong)}", file=sys.stderr)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
