"""The analyses that doubt follow-up or selection, and their worlds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import cvxsens as cs
from benchmarks.coverage.cases import BOTH, Case

COLUMNS = ["x1", "x2", "x3"]
TARGET_MEANS = {"easy": [0.4, 0.2, 0.0], "poor overlap": [1.2, 0.6, 0.0]}
"""Those of the study are 0, and every standard deviation is 1."""


class Cohort(Case):
    """A confounded cohort. A quarter are lost, and more of them among the treated."""

    def table(self, rng: np.random.Generator, world: str, n: int) -> pd.DataFrame:
        x1, x2, x3 = rng.normal(size=(3, n))
        z = 1 * (rng.random(n) < expit((x1 - x2) / 3))
        y = x1 + x2**2 / 2 + np.sin(x3) + z + rng.normal(size=n)
        stays = rng.random(n) < expit(1.4 - x1 / 2 - z / 2)
        return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "z": z, "y": np.where(stays, y, np.nan)})


@dataclass(frozen=True)
class CarriedTrial(Case):
    """A trial whose effect grows with ``x1``, and a target with more of it: a table of half the size, or its means."""

    has_only_means: bool = False

    def table(self, rng: np.random.Generator, world: str, n: int) -> pd.DataFrame:
        trial = pd.DataFrame(rng.normal(size=(n, 3)), columns=COLUMNS)
        trial["z"] = rng.integers(0, 2, n)
        trial["y"] = trial["x2"] + trial["z"] * (1 + 2 * trial["x1"]) + rng.normal(size=n)
        if self.has_only_means:
            target = pd.DataFrame([TARGET_MEANS[world]], columns=COLUMNS)
        else:
            target = pd.DataFrame(rng.normal(size=(n // 2, 3)) + TARGET_MEANS[world], columns=COLUMNS)
        return pd.concat([trial, target], ignore_index=True)

    def analyse(self, table: pd.DataFrame, is_population: bool = False, **bootstrap: Any) -> pd.DataFrame:
        is_in_trial = table["z"].notna()
        rows = table.loc[~is_in_trial, COLUMNS]
        target = cs.Target(rows.mean() if self.has_only_means else rows, COLUMNS)
        study = cs.Study(table[is_in_trial], outcome="y", treatment="z", covariates="1", among=target)
        return study.compare({"": self.model}, **bootstrap).to_frame()


_BALANCED = cs.OddsRatio(2) & cs.EstimatingEquations()
_BOXES: dict[str, Any] = {"sizes": (600,)}
_EQUATIONS: dict[str, Any] = {"sizes": (600,), "share": 0.25, "population": 200_000, "most_resamples": 100}
_COHORT: dict[str, Any] = {"settings": {"censoring": COLUMNS}, "worlds": ("easy",)}

STAGED_CASES = [
    Cohort("Stages: follow-up, boxes", cs.OddsRatio(1.5) & cs.OddsRatio(2).at("follow-up"), **_COHORT, **_BOXES),
    Cohort("Stages: follow-up, equations", _BALANCED & _BALANCED.at("follow-up"), **_COHORT, **_EQUATIONS),
    CarriedTrial("Stages: selection, as fitted", cs.OddsRatio(1).at("selection"), worlds=BOTH, **_BOXES),
    CarriedTrial("Stages: selection, box", cs.OddsRatio(2).at("selection"), worlds=BOTH, **_BOXES),
    CarriedTrial("Stages: selection, equations", _BALANCED.at("selection"), worlds=("easy",), **_EQUATIONS),
    CarriedTrial("Stages: published means, box", cs.OddsRatio(2).at("selection"), has_only_means=True, **_BOXES),
]
