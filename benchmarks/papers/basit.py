"""Table 1 of Basit, Latif and Wahed: python -m benchmarks.basit"""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks import simulation
from benchmarks.papers import tables

SETTINGS = [{"scenario": 1}, {"scenario": 2}]
PAIRS = [(1, 2), (1, 3), (2, 3)]
LOG_GAMMAS = [0, 0.1, 0.2, 0.5, 1, 2]
KEYS = tables.KEYS["basit"]


def analyse(rng: np.random.Generator, scenario: int, resamples: int) -> pd.DataFrame:
    data = cs.datasets.simulate_basit(750, scenario=scenario, seed=rng).data
    study = cs.Study(data, outcome="y", treatment="a", covariates="x1 + x2 + x3", estimand=cs.Contrast({1: 1, 2: -1}))
    same = simulation.bootstrap(rng, resamples, level=0.9)
    rows = study.pairwise(cs.RiskRatio, np.exp(LOG_GAMMAS), pairs=PAIRS, **same).to_frame()
    return rows.assign(log_gamma=np.log(rows["value"]).round(6))


def summary(rows: pd.DataFrame, options: argparse.Namespace) -> dict[str, float]:
    scenario, first, second, log_gamma = next(rows[KEYS].itertuples(index=False))
    truth = cs.datasets.basit_interval(np.exp(log_gamma), (first, second), scenario=scenario)
    solved = simulation.solved(rows)
    found = simulation.interval_summary(solved, *truth)
    for end, true_end in zip(("lower", "upper"), truth, strict=True):
        found |= simulation.mean(f"bias_{end}", 100 * (solved[end] - true_end) / solved[end].std())
    return found | simulation.counts(rows, options)


def main() -> None:
    options = simulation.command_line(__doc__).parse_args()
    rows = simulation.repeat("basit", partial(analyse, resamples=options.resamples), SETTINGS, options)
    results = simulation.summarise(rows, KEYS, partial(summary, options=options))
    print(tables.basit(simulation.save("basit", results, options)))


if __name__ == "__main__":
    main()
