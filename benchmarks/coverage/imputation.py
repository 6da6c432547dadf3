"""The coverage of intervals that are pooled over imputations: python -m benchmarks.imputation

A confounder is missing for about half of 500 rows, more often where the outcome is high. It is normal within each arm
and enters the outcome linearly, so both the logistic propensity model and the linear imputation model are right.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import cvxsens as cs
from benchmarks import simulation

GAMMAS = [1.0, 1.5]
TABLES = [1, 5, 20]
ROLES = {"outcome": "y", "treatment": "z", "covariates": "x"}


def complete_table(rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.binomial(1, 0.4, n)
    x = rng.normal(0.5 * z)
    return pd.DataFrame({"x": x, "z": z, "y": rng.normal(z + x)})


def imputed(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """One draw from the posterior of a normal regression of the confounder on the treatment and the outcome."""
    seen, design = table["x"].notna().to_numpy(), np.column_stack([np.ones(len(table)), table["z"], table["y"]])
    fitted, squares = np.linalg.lstsq(design[seen], table["x"][seen])[:2]
    variance = squares[0] / rng.chisquare(seen.sum() - design.shape[1])
    drawn = rng.multivariate_normal(fitted, variance * np.linalg.inv(design[seen].T @ design[seen]))
    return table.assign(x=np.where(seen, table["x"], rng.normal(design @ drawn, np.sqrt(variance))))


def analyse(rng: np.random.Generator, resamples: int) -> pd.DataFrame:
    table = complete_table(rng, 500)
    table["x"] = table["x"].mask(rng.random(len(table)) < expit(0.5 * (table["y"] - 0.6)))
    results = [
        cs.Study(imputed(table, rng), **ROLES).sweep(cs.OddsRatio, GAMMAS, **simulation.bootstrap(rng, resamples, 0.95))
        for _ in range(max(TABLES))
    ]
    return pd.concat(cs.pool(results[:count]).to_frame().assign(tables=count) for count in TABLES)


def summary(rows: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    lower, upper = truth.loc[rows["value"].iloc[0], ["lower", "upper"]]
    covers = (rows["ci_lower"] <= lower) & (upper <= rows["ci_upper"])
    width = rows["ci_upper"] - rows["ci_lower"]
    return simulation.mean("coverage", covers) | simulation.mean("width", width) | {"runs": len(rows)}


def main() -> None:
    parser = simulation.command_line(__doc__, runs=400, resamples=False)
    parser.add_argument("--resamples", type=simulation.positive, default=200, help="for each table (default 200)")
    options = parser.parse_args()
    population = cs.Study(complete_table(np.random.default_rng(options.seed), 2_000_000), **ROLES)
    truth = population.sweep(cs.OddsRatio, GAMMAS).to_frame().set_index("value")
    rows = simulation.repeat("imputation", partial(analyse, resamples=options.resamples), [{}], options)
    results = simulation.summarise(rows, ["value", "tables"], partial(summary, truth=truth))
    print(simulation.save("imputation", results, options).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
