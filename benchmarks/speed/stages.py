"""What it costs to doubt other stages than the treatment, under box constraints alone."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks.speed.targets import BOX, STATISTICS, unsound
from benchmarks.timing import in_turns
from benchmarks.workloads import Row

TERMS = "age + severity"
MODELS = {"treatment and follow-up": BOX & BOX.at("follow-up"), "follow-up alone": BOX.at("follow-up")}


def staged_boxes(quick: bool) -> Iterator[Row]:
    def run(table: pd.DataFrame, options: dict[str, Any], model: cs.ConstraintSet) -> cs.Bounds:
        study = cs.Study(table, outcome="time", treatment="treated", covariates=TERMS, censoring=TERMS, **options)
        return study.bounds(model, n_boot=20 if quick else 1000, seed=0)

    times = cs.datasets.simulate_survival(2000, seed=0).data
    stays = np.random.default_rng(0).random(len(times)) < np.where(times["age"] > times["age"].median(), 0.85, 0.65)
    cases = {
        "a missing outcome": (times.assign(time=times["time"].where(stays)), {}),
        "a censored time": (times, STATISTICS["RestrictedMean"]),
    }
    for outcome, (table, options) in cases.items():
        works = [partial(run, table, options, model) for model in (BOX, *MODELS.values())]
        (theirs, _), *runs = in_turns(works, 1 if quick else 5)
        for stages, (ours, result) in zip(MODELS, runs, strict=True):
            work = f"OddsRatio at {stages}, {outcome}, 2,000 observations"
            yield Row(work, "at the treatment alone, with censoring=", ours, theirs, 2, unsound(result), at_most=True)
