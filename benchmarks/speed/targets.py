"""What it costs to ask for more than the mean in the whole sample with the percentile interval."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks.timing import in_own_process, in_turns, timed
from benchmarks.workloads import PERCENTILE, Row, apart, nhefs_study, simulated, simulated_study

BOX = cs.OddsRatio(2)
STATISTICS: dict[str, dict[str, Any]] = {
    "Quantile": {"statistic": cs.Quantile(0.5)},
    "RestrictedMean": {"statistic": cs.RestrictedMean(5), "event": "event"},
}


class TotalsByHand(cs.Linear):
    """In each level, the true weights sum to what the nominal ones do."""

    def rows(self, arm: cs.Arm) -> cs.Rows:
        terms = np.eye(200)[arm.data["level"].to_numpy(int)]
        totals = (arm.sample_weights * arm.nominal) @ terms
        return cs.Rows(terms, totals, totals)


def within(quick: bool) -> Iterator[Row]:
    table = simulated(1000 if quick else 10_000, 3)
    table["level"] = np.arange(len(table)) % 200
    models = BOX & cs.EstimatingEquations("1", target="nominal").within("level"), BOX & TotalsByHand()
    for n_boot in (0, 2 if quick else 20):
        works = [
            lambda model=model, n=n_boot: simulated_study(table).bounds(model, n_boot=n, **PERCENTILE)
            for model in models
        ]
        (ours, result), (theirs, expected) = in_turns(works, 1 if quick else 2)
        work = f".within on 200 levels, 10,000 observations, {f'{n_boot} resamples' if n_boot else 'no bootstrap'}"
        yield Row(work, "the same constraints by hand", ours, theirs, 3, apart(result, expected), at_most=True)


def among(quick: bool) -> Iterator[Row]:
    def run(population: Any) -> cs.Bounds:
        return nhefs_study(among=population).bounds(BOX, n_boot=20 if quick else 1000, **PERCENTILE)

    populations = [None, "age > 40", cs.Overlap(), cs.Trimmed(0.1)]
    (theirs, _), *runs = in_turns([partial(run, each) for each in populations], 1 if quick else 5)
    for population, (ours, result) in zip(populations[1:], runs, strict=True):
        yield Row(
            f"OddsRatio, among={population!r}", "the whole sample", ours, theirs, 1.5, unsound(result), at_most=True
        )


def unsound(result: cs.Bounds) -> float:
    """Where no baseline has the same answer: the bounds must hold the estimate, and every resample must be solved."""
    return max(result.lower - result.estimate, result.estimate - result.upper, float(result.n_failed))


def survival_run(table: pd.DataFrame, n_boot: int, **options: Any) -> Callable[[], cs.Bounds]:
    study = partial(cs.Study, table, outcome="time", treatment="treated", covariates="age + severity", **options)
    return lambda: study().bounds(BOX, n_boot=n_boot, **PERCENTILE)


def statistics(quick: bool) -> Iterator[Row]:
    table = cs.datasets.simulate_survival(2000, seed=0).data
    works = [survival_run(table, 20 if quick else 1000, **options) for options in ({}, *STATISTICS.values())]
    (theirs, _), *runs = in_turns(works, 1 if quick else 3)
    for name, (ours, result) in zip(STATISTICS, runs, strict=True):
        yield Row(f"{name}, OddsRatio, 2,000 observations", "the mean", ours, theirs, 5, unsound(result), at_most=True)


def growth(quick: bool) -> Iterator[Row]:
    table = cs.datasets.simulate_survival(10_000 if quick else 1_000_000, seed=0).data
    for name, options in STATISTICS.items():
        works = [survival_run(part, 10, **options) for part in (table, table[: len(table) // 10])]
        (large, result), (small, _) = in_turns(works, 1 if quick else 3)
        work = f"{name}, OddsRatio, 1,000,000 observations, 10 resamples"
        yield Row(work, "our own time at 100,000 observations", large, small, 15, unsound(result), at_most=True)


def censoring(quick: bool) -> Iterator[Row]:
    table = cs.datasets.simulate_survival(10_000 if quick else 1_000_000, seed=0).data
    lost, n_boot = {"censoring": "age + severity"}, 20 if quick else 1000
    dropout = table[:2000].assign(time=table["time"].where(table["event"] + table["age"].gt(table["age"].median()) > 0))
    for name, part, options in [
        ("a censored time", table[:2000], STATISTICS["RestrictedMean"]),
        ("a missing outcome", dropout, {"missing": "drop"}),
    ]:
        works = [survival_run(part, n_boot, **options, **more) for more in (lost, {})]
        (ours, result), (theirs, _) = in_turns(works, 1 if quick else 3)
        yield Row(f"censoring=, {name}", "no censoring=", ours, theirs, 5, unsound(result), at_most=True)
    options = STATISTICS["RestrictedMean"] | lost
    works = [survival_run(part, 10, **options) for part in (table, table[: len(table) // 10])]
    (large, result), (small, _) = in_turns(works, 1 if quick else 2)
    work = "censoring=, 1,000,000 observations, 10 resamples"
    yield Row(work, "our own time at 100,000", large, small, 15, unsound(result), at_most=True)


def curves_run(n: int) -> tuple[float, float]:
    table = cs.datasets.simulate_survival(n, seed=0).data
    roles = {"outcome": "time", "treatment": "treated", "covariates": "age + severity"}
    study = cs.Study(table, **roles, **STATISTICS["RestrictedMean"])
    seconds, curves = timed(lambda: study.curves(BOX, np.unique(table["time"][table["event"] == 1])).to_frame())
    return seconds, float(max(0, *(curves["lower"] - curves["estimate"]), *(curves["estimate"] - curves["upper"])))


def curves(quick: bool) -> Row:
    """Four times the observations have four times the event times too."""
    n = 200 if quick else 20_000
    (ours, error), peak = in_own_process(curves_run, n)
    work, baseline = "curves at every event time, 20,000 observations", "our own time at 5,000"
    return Row(work, baseline, ours, curves_run(n // 4)[0], 16, error, at_most=True, peak_gb=peak)


def band(quick: bool) -> Iterator[Row]:
    """A sweep of OddsRatio is the harder baseline, since it makes its sums once for all its values."""
    along, table = {"x0": np.linspace(-2, 2, 20)}, simulated(2000 if quick else 100_000, 3)
    times = cs.datasets.simulate_survival(2000, seed=0).data
    ages = {"age": np.linspace(*times["age"].quantile([0.05, 0.95]), 20)}
    roles = {"outcome": "time", "treatment": "treated", "covariates": "age + severity"}
    survival = partial(cs.Study, times, **roles, **STATISTICS["RestrictedMean"])
    cases = {
        "NHEFS": (nhefs_study, "age + I(age**2)", {"age": np.linspace(25, 70, 20)}),
        "20,000 observations": (partial(simulated_study, table[:20_000]), "x0", along),
        "100,000 observations": (partial(simulated_study, table), "x0", along),
        "20,000 observations, a spline of 10 terms": (partial(simulated_study, table[:20_000]), "bs(x0, df=9)", along),
        "a censored time, with censoring=": (partial(survival, censoring="age + severity"), "age", ages),
        "a censored time, by Kaplan–Meier": (survival, "age", ages),
    }

    def both(family: Any, study: Callable[[], cs.Study], terms: str, points: Any) -> list[Callable[[], Any]]:
        same = {"n_boot": 10 if quick else 1000, "seed": 0}
        return [
            lambda: study().conditional_effects(family(2), terms, points, **same),
            lambda: study().sweep(family, np.linspace(1.1, 3, 20), **same),
        ]

    for name, family in itertools.product(cases, (cs.OddsRatio, cs.RiskRatio)):
        (ours, result), (theirs, _) = in_turns(both(family, *cases[name]), 1 if quick else 3)
        error = max(0, *result.to_frame().eval("lower - estimate"), *result.to_frame().eval("estimate - upper"))
        work = f"conditional_effects at 20 points, {family.__name__}, {name}"
        yield Row(work, "a sweep of 20 values", ours, theirs, 3, error, at_most=True)


def intervals(quick: bool) -> Iterator[Row]:
    def run(model: cs.ConstraintSet, n_boot: int, **options: Any) -> cs.Bounds:
        return nhefs_study().bounds(model, n_boot=10 if quick else n_boot, **options)

    rows = [cs.Positivity(0.01) & cs.EstimatingEquations(), cs.QuantileBalancing(2)]
    for model, n_boot, repeats in [(BOX, 1000, 5), (cs.RiskRatio(2), 1000, 5), *((each, 500, 1) for each in rows)]:
        works = [partial(run, model, n_boot, seed=0), partial(run, model, n_boot, **PERCENTILE)]
        (ours, result), (theirs, plain) = in_turns(works, 1 if quick else repeats)
        error = max(apart(result, plain), result.ci_lower - plain.ci_lower, plain.ci_upper - result.ci_upper)
        yield Row(f"The default interval, {model!r}", 'interval="percentile"', ours, theirs, 1.5, error, at_most=True)


def doubly_sharp(quick: bool) -> Row:
    """The two estimate the same bounds here, where both models are right, so they agree up to sampling error."""
    table, gammas, n_boot = simulated(5000 if quick else 100_000, 10), [1.25, 1.5, 2, 3, 5], 4 if quick else 100
    works = [
        lambda: simulated_study(table).doubly_sharp(gammas, seed=0),
        lambda: simulated_study(table).sweep(cs.QuantileBalancing, gammas, n_boot=n_boot, **PERCENTILE),
    ]
    (ours, sharp), (theirs, balanced) = in_turns(works, 1)
    gap = np.abs(sharp.to_frame()[["lower", "upper"]] - balanced.to_frame()[["lower", "upper"]]).to_numpy().max()
    work, baseline = "doubly_sharp, 100,000 observations, 5 values", "100 resamples of QuantileBalancing"
    return Row(work, baseline, ours, theirs, 1, gap, allowed_disagreement=5 / np.sqrt(len(table)), at_most=True)
