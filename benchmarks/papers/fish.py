"""Table 2 of Zhao et al. (2019) and section 5 of Soriano et al. (2023): python -m benchmarks.fish PATH

PATH is a CSV of the fish data, from the R package CrossScreening, with the columns that this script's formulas name.
The data are fixed: a run is a new seed for the bootstrap, and the runs' spread is the Monte Carlo error of one.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks import simulation
from benchmarks.papers import tables

FISH = {
    "outcome": "np.log2(mercury)",
    "treatment": "high_fish",
    # Stable balancing limits each dummy's imbalance, so the level that is left out moves its weights a little.
    "covariates": "gender + age + income + income_missing + C(race, Treatment(7)) + education"
    " + smoking_ever + smoking_now",
}
LALONDE = {
    "outcome": "re78",
    "treatment": "treat",
    "covariates": "age + educ + black + hisp + marr + nodegree + re74 + re75 + I(1*(re74 == 0)) + I(1*(re75 == 0))",
}
OUTCOME_MODELS = {"SIPW": None, "SAIPW": "linear"}
LOG_GAMMAS = [0, 0.5, 1, 2, 3]


def zhao(rng: np.random.Generator, estimand: str, method: str, fish: pd.DataFrame, resamples: int) -> pd.DataFrame:
    study = cs.Study(fish, **FISH, estimand=estimand, outcome_model=OUTCOME_MODELS[method])
    sweep = study.sweep(cs.OddsRatio, np.exp(LOG_GAMMAS), **simulation.bootstrap(rng, resamples, level=0.9))
    return sweep.to_frame().assign(log_gamma=LOG_GAMMAS)


def soriano(rng: np.random.Generator, data: str, fish: pd.DataFrame, resamples: int) -> pd.DataFrame:
    table, roles = (fish, FISH) if data == "fish" else (cs.datasets.lalonde(), LALONDE)
    study = cs.Study(table, **roles, estimand="att", weights=cs.StableBalancing(0.05))
    same = simulation.bootstrap(rng, resamples, level=0.95)
    papers, default = (study.sensitivity_value(cs.OddsRatio, interval=name, **same) for name in ("percentile", "auto"))
    return papers.to_frame().assign(auto_value=default.value, estimate=study.estimate, status="optimal")


def summary(rows: pd.DataFrame, fixed: list[str], varying: list[str], options: argparse.Namespace) -> dict[str, float]:
    solved = simulation.solved(rows)
    found = solved[fixed].mean().to_dict()
    for name in varying:
        values = solved[name]
        found |= {name: values.mean(), f"{name}_sd": values.std()}
        found |= {f"{name}_min": values.min(), f"{name}_max": values.max()}
    return found | simulation.counts(rows, options)


def main() -> None:
    parser = simulation.command_line(__doc__, runs=20)
    parser.add_argument("path", type=Path, help="the fish data")
    parser.add_argument("--lalonde-runs", type=simulation.positive, default=5, help="its runs are slower (default 5)")
    options = parser.parse_args()
    if not options.path.is_file():
        parser.error(f"{options.path} is not a file")
    given = {"fish": pd.read_csv(options.path), "resamples": options.resamples}

    settings = [{"estimand": estimand, "method": method} for estimand in ("ate", "att") for method in OUTCOME_MODELS]
    rows = simulation.repeat("fish_zhao", partial(zhao, **given), settings, options)
    ends = partial(summary, fixed=["lower", "upper"], varying=simulation.ENDS[2:], options=options)
    results = simulation.summarise(rows, ["estimand", "method", "log_gamma"], ends)
    print(tables.fish_zhao(simulation.save("fish_zhao", results, options)), end="\n\n")

    parts = []
    for data, runs in {"fish": options.runs, "LaLonde": options.lalonde_runs}.items():
        own = argparse.Namespace(**vars(options) | {"runs": runs})
        rows = simulation.repeat(f"soriano_{data}", partial(soriano, **given), [{"data": data}], own)
        parts.append({"data": data} | summary(rows, ["estimate", "point_value", "auto_value"], ["value"], own))
    print(tables.soriano(simulation.save("soriano", pd.DataFrame(parts), options)))


if __name__ == "__main__":
    main()
