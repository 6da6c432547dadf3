"""Two ways to write one set should take about the same time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks.timing import in_turns
from benchmarks.workloads import Row, apart, simulated, simulated_study

Spelling = Callable[[Any, cs.Arm], list[Any]]


def variance(w: Any, arm: cs.Arm) -> list[Any]:
    return [cp.var(w) <= 1.2 * arm.nominal.var()]


def variance_about_a_variable(w: Any, arm: cs.Arm) -> list[Any]:
    mean = cp.Variable()
    return [mean == cp.mean(w), cp.sum_squares(w - mean) / len(arm) <= 1.2 * arm.nominal.var()]


def totals(w: Any, arm: cs.Arm, n_constraints: int) -> list[Any]:
    """The mean change in the weights, times each of 300 cosines of the covariates, is near zero."""
    generator = np.random.default_rng(0)
    covariates = arm.data.filter(like="x").to_numpy()
    frequencies = generator.normal(size=(300, covariates.shape[1]))
    terms = np.cos(frequencies @ covariates.T) / len(arm)
    return [cp.abs(rows @ (w - arm.nominal)) <= 0.01 for rows in np.split(terms, n_constraints)]


def bounds(table: pd.DataFrame, spelling: Spelling) -> cs.Bounds:
    model = cs.OddsRatio(2) & cs.constraint(lambda w, arm: spelling(w, arm))
    return simulated_study(table).bounds(model)


def spellings(quick: bool) -> Iterator[Row]:
    table = simulated(200 if quick else 1000, 6)
    in_one = partial(totals, n_constraints=1)
    in_two = partial(totals, n_constraints=2)
    cases = [
        ("cp.var(w) <= c", variance, "the same with an auxiliary mean", variance_about_a_variable, 3),
        ("300 totals in one constraint", in_one, "the same in two", in_two, 1.25),
    ]
    for work, spelling, baseline, other, target in cases:
        works = [partial(bounds, table, spelling), partial(bounds, table, other)]
        (ours, result), (theirs, expected) = in_turns(works, 1 if quick else 3)
        yield Row(f"{work}, 1,000 observations", baseline, ours, theirs, target, apart(result, expected), at_most=True)
