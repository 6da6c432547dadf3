"""The coverage of the cluster bootstrap and of the plain one, on clustered data: python -m benchmarks.clusters"""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks import simulation
from benchmarks.papers import tables

# Clusters of one row are the control: there the two bootstraps are the same.
SETTINGS = [{"clusters": clusters, "rows_each": rows} for clusters, rows in [(600, 1), (200, 5), (60, 20), (20, 20)]]
KEYS = ["clusters", "rows_each", "resampled"]


def analyse(rng: np.random.Generator, clusters: int, rows_each: int, resamples: int) -> pd.DataFrame:
    sample = cs.datasets.simulate_clusters(clusters, rows_each, seed=rng)
    same = simulation.bootstrap(rng, resamples, level=0.95) | {"interval": "percentile"}
    rows = []
    for resampled, cluster in {"rows": None, "clusters": "cluster"}.items():
        study = cs.Study(sample.data, outcome="y", treatment="z", covariates="x1 + x2", cluster=cluster)
        rows.append(study.sweep(cs.OddsRatio, [1], **same).to_frame().assign(resampled=resampled, truth=sample.truth))
    return pd.concat(rows)


def summary(rows: pd.DataFrame, options: argparse.Namespace) -> dict[str, float]:
    solved = simulation.solved(rows)
    return (
        simulation.mean("coverage", solved["truth"].between(solved["ci_lower"], solved["ci_upper"]))
        | simulation.mean("width", solved["ci_upper"] - solved["ci_lower"])
        | simulation.counts(rows, options)
    )


def main() -> None:
    options = simulation.command_line(__doc__).parse_args()
    rows = simulation.repeat("clusters", partial(analyse, resamples=options.resamples), SETTINGS, options)
    results = simulation.summarise(rows, KEYS, partial(summary, options=options))
    print(tables.clusters(simulation.save("clusters", results, options)))


if __name__ == "__main__":
    main()
