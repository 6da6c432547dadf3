"""Tables 1 to 4 of Tang, Zhou, Huang and Hattori (2025): python -m benchmarks.tang [--tables 1 3]"""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks import simulation
from benchmarks.papers import tables

COVARIATES = ["x1", "x2", "x3", "x4"]
SCENARIOS = {1: [1, 2], 2: [1, 2], 3: [1, 2], 4: [3]}
KEYS = tables.KEYS["tang1"]

# The paper's "all interactions" is read as every product of two, three or four different covariates.
INTERACTIONS = "(x1 + x2 + x3 + x4)**4"
# The second is read from left to right, as printed: only x1 - x3 divides.
EXTRA_TERMS = "I(x4**3 * (x3 - x2) * (x1 + 1.5 * x2)) + I(x4**3 * (x3 - x2) / (x1 - x3) * (x1 + 1.5 * x2))"
LADDER = {
    "D1": cs.polynomial(COVARIATES, 2),
    "D2": cs.polynomial(COVARIATES, 2, interactions=True),
    "D3": f"{cs.polynomial(COVARIATES, 3)} + {INTERACTIONS}",
    "D4": f"{cs.polynomial(COVARIATES, 5)} + {INTERACTIONS} + {EXTRA_TERMS}",
}


def models(table: int) -> dict[tuple[str, float], cs.ConstraintSet]:
    if table == 2:
        return {("quantile", gamma): cs.QuantileBalancing(gamma, folds=5) for gamma in (1, 1.2, 1.5, 2, 3, 5)}
    family, values = {
        1: (cs.Positivity, (0.1, 0.01, 0.001)),
        3: (cs.OddsRatio, (1.5, 2, 3, 5)),
        4: (cs.Positivity, (1e-2, 1e-10, 1e-30)),
    }[table]
    return {
        (name, value): family(value) & cs.EstimatingEquations(terms)
        for name, terms in LADDER.items()
        for value in values
    }


def analyse(rng: np.random.Generator, scenario: int, table: int) -> pd.DataFrame:
    sample = cs.datasets.simulate_tang(1000, scenario=scenario, seed=rng)
    study = cs.Study(sample.data, outcome="y", treatment="z", covariates=COVARIATES)
    rows = study.compare(models(table), seed=int(rng.integers(2**32)), progress=False).to_frame()
    terms, parameter = zip(*rows["value"], strict=True)
    return rows[["lower", "upper", "status"]].assign(terms=terms, parameter=parameter, truth=sample.truth)


def summary(rows: pd.DataFrame, options: argparse.Namespace) -> dict[str, float]:
    solved = simulation.solved(rows)
    return (
        simulation.mean("lower", solved["lower"])
        | simulation.mean("upper", solved["upper"])
        | simulation.mean("coverage", solved["truth"].between(solved["lower"], solved["upper"]))
        | simulation.counts(rows, options)
    )


def main() -> None:
    parser = simulation.command_line(__doc__, resamples=False)
    parser.add_argument("--tables", type=int, nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS))
    options = parser.parse_args()
    for number in options.tables:
        settings = [{"scenario": scenario} for scenario in SCENARIOS[number]]
        rows = simulation.repeat(f"tang{number}", partial(analyse, table=number), settings, options)
        results = simulation.summarise(rows, KEYS, partial(summary, options=options))
        saved = simulation.save(f"tang{number}", results, options)
        print(f"Table {number}\n\n{tables.tang(number, saved)}\n")


if __name__ == "__main__":
    main()
