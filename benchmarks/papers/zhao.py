"""Table 1 of Zhao, Small and Bhattacharya (2019): python -m benchmarks.zhao"""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks import simulation
from benchmarks.papers import tables

SETTINGS = [{"beta_a": beta_a, "beta_y": beta_y} for beta_a in (0.5, 1.5) for beta_y in (0.5, 1.5)]
LOG_GAMMAS = [0, 0.1, 0.2, 0.5, 1, 2]
KEYS = tables.KEYS["zhao"]


def analyse(rng: np.random.Generator, beta_a: float, beta_y: float, resamples: int) -> pd.DataFrame:
    data = cs.datasets.simulate_zhao(200, beta_a=beta_a, beta_y=beta_y, seed=rng).data
    study = cs.Study(data, outcome="y", covariates="x", estimand="mean")
    sweep = study.sweep(cs.OddsRatio, np.exp(LOG_GAMMAS), **simulation.bootstrap(rng, resamples, level=0.9))
    return sweep.to_frame().assign(log_gamma=LOG_GAMMAS)


def summary(rows: pd.DataFrame, options: argparse.Namespace) -> dict[str, float]:
    beta_a, beta_y, log_gamma = rows[KEYS].iloc[0]
    truth = cs.datasets.zhao_interval(np.exp(log_gamma), beta_a=beta_a, beta_y=beta_y)
    return simulation.interval_summary(simulation.solved(rows), *truth) | simulation.counts(rows, options)


def main() -> None:
    options = simulation.command_line(__doc__).parse_args()
    rows = simulation.repeat("zhao", partial(analyse, resamples=options.resamples), SETTINGS, options)
    results = simulation.summarise(rows, KEYS, partial(summary, options=options))
    print(tables.zhao(simulation.save("zhao", results, options)))


if __name__ == "__main__":
    main()
