"""Doubly sharp bounds on Dorn, Guo and Kallus's two simulations: python -m benchmarks.doubly_sharp [--quick]

Beside them are OddsRatio and QuantileBalancing on the same data sets, with the default weights and interval.
Its speed is measured by: python -m benchmarks.speed doubly_sharp
"""

from __future__ import annotations

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import cvxsens as cs
from benchmarks import simulation
from benchmarks.workloads import simulated_study

GAMMA = 2
TRUE_BOUNDS = {"binary": (-0.2256, 0.2466), "continuous": (-0.7272, 0.7272)}
METHODS = ["linear", "boosted", "OddsRatio", "QuantileBalancing"]
SMALL = {"max_iter": 15, "learning_rate": 0.25, "max_depth": 2, "max_bins": 32}
LEAST_COVERAGE = 0.9


def simulate(rng: np.random.Generator, outcome: str, n: int = 1000) -> pd.DataFrame:
    x = rng.uniform(-1, 1, (n, 5))
    x1, x2, x3, x4, _ = x.T
    z = rng.binomial(1, expit(-(x1 + 0.5 * (x2 > 0) + 0.5 * x2 * x3)))
    if outcome == "binary":
        y = rng.binomial(1, expit(-(0.5 * x1 + x2 + 0.25 * x2 * x3)))
    else:
        y = 2 * np.sign(x1) + x2 + x2 * x3 + (1 + x4**2) * rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(z=z, y=y)


def analyse(rng: np.random.Generator, outcome: str, method: str, resamples: int) -> pd.DataFrame:
    table, seed = simulate(rng, outcome), int(rng.integers(2**32))
    if method == "linear":
        found = simulated_study(table).doubly_sharp([GAMMA], seed=seed, progress=False)
    elif method == "boosted":
        classifier, regressor = HistGradientBoostingClassifier(**SMALL), HistGradientBoostingRegressor(**SMALL)
        learners = (
            {"regression": classifier} if outcome == "binary" else {"quantiles": regressor, "regression": regressor}
        )
        study = simulated_study(table, weights=cs.Propensity(classifier))
        found = study.doubly_sharp([GAMMA], seed=seed, progress=False, **learners)
    else:
        found = simulated_study(table).sweep(getattr(cs, method), [GAMMA], n_boot=resamples, seed=seed, progress=False)
    return found.to_frame().assign(method=method)


def summary(rows: pd.DataFrame) -> dict[str, float]:
    solved, (lower, upper) = simulation.solved(rows), TRUE_BOUNDS[rows["outcome"].iloc[0]]
    return (
        simulation.mean("lower_bias", solved["lower"] - lower)
        | simulation.mean("upper_bias", solved["upper"] - upper)
        | simulation.mean("width", solved["upper"] - solved["lower"])
        | simulation.mean("interval_width", solved["ci_upper"] - solved["ci_lower"])
        | simulation.mean("coverage", (solved["ci_lower"] <= lower) & (upper <= solved["ci_upper"]))
        | {"runs": len(solved)}
    )


def main() -> int:
    parser = simulation.command_line(__doc__, runs=300)
    parser.set_defaults(resamples=200)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=METHODS, help="the others' saved rows are kept"
    )
    parser.add_argument("--quick", action="store_true", help="two runs of each: checks the code, and saves nothing")
    options = parser.parse_args()
    if options.quick:
        options.runs, options.resamples = 2, 20
    settings, runs = [{"outcome": outcome} for outcome in TRUE_BOUNDS], []
    for method in options.methods:
        one = partial(analyse, method=method, resamples=options.resamples)
        runs.append(simulation.repeat(f"doubly_sharp-{method}", one, settings, options))
    results = simulation.summarise(pd.concat(runs), ["outcome", "method"], summary)
    results["resamples"] = np.where(results["method"].isin(METHODS[:2]), 0, options.resamples)
    finished = len(results) == len(settings) * len(options.methods) and (results["runs"] == options.runs).all()
    if not options.quick:
        if (saved := options.out / "doubly_sharp.csv").exists():
            results = pd.concat([pd.read_csv(saved), results]).drop_duplicates(["outcome", "method"], keep="last")
        results = simulation.save("doubly_sharp", results.sort_values("outcome", kind="stable"), options)
    print(results.filter(regex="(?<!_se)$").round(3).to_string(index=False))
    covered = options.quick or (results.query("resamples == 0")["coverage"] >= LEAST_COVERAGE).all()
    return 0 if finished and covered else 1


if __name__ == "__main__":
    sys.exit(main())
