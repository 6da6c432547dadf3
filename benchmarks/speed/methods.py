"""A set gets the solution method that suits what it is, however it was written."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import cvxsens as cs
from benchmarks.timing import in_own_process, in_turns, timed
from benchmarks.workloads import PERCENTILE, Row, apart, nhefs_study, simulated, simulated_study


class TwiceTheOdds(cs.Box):
    def limits(self, arm: cs.Arm) -> tuple[Any, Any]:
        odds = arm.nominal - 1
        return 1 + odds / 2, 1 + 2 * odds


def on_ratios(w: Any, odds: Any) -> list[Any]:
    ratios = cp.Variable(len(odds))
    return [w == 1 + cp.multiply(odds, ratios), ratios >= 0.5, ratios <= 2]


BOXES: dict[str, Callable[[Any, Any], list[Any]]] = {
    "two comparisons": lambda w, odds: [w >= 1 + odds / 2, w <= 1 + 2 * odds],
    "cp.multiply": lambda w, odds: [cp.multiply(2 / odds, w - 1) >= 1, cp.multiply(w - 1, 1 / odds) <= 2],
    "w / a": lambda w, odds: [(w - 1) / odds >= 0.5, (w - 1) / odds <= 2],
    "cp.abs": lambda w, odds: [cp.abs(w - (1 + 1.25 * odds)) <= 0.75 * odds],
    "slices": lambda w, odds: [w >= 1 + odds / 2, w[:99] <= 1 + 2 * odds[:99], w[99:] <= 1 + 2 * odds[99:]],
    "a variable of its own": on_ratios,
}
EQUATIONS: dict[str, Callable[[Any, Any, Any], list[Any]]] = {
    "@": lambda w, terms, target: [terms.T @ w == target],
    "two inequalities": lambda w, terms, target: [w @ terms >= target, w @ terms <= target],
    "cp.sum, term by term": lambda w, terms, target: [
        cp.sum(cp.multiply(term, w)) == total for term, total in zip(terms.T, target, strict=True)
    ],
}


def bootstrap(model: cs.ConstraintSet, n_boot: int, **options: Any) -> Callable[[], cs.Bounds]:
    return lambda: nhefs_study().bounds(model, n_boot=n_boot, **PERCENTILE, **options)


def against(what: str, functions: dict[str, Any], name: str, model: Any, n_boot: int, repeats: int) -> Iterator[Row]:
    (theirs, expected), *runs = in_turns([bootstrap(each, n_boot) for each in (model, *functions.values())], repeats)
    for spelling, (ours, result) in zip(functions, runs, strict=True):
        work = f"{what} as a plain function, with {spelling}"
        yield Row(work, name, ours, theirs, 8, apart(result, expected), at_most=True, aim=2)


def function_boxes(quick: bool) -> Iterator[Row]:
    functions = {name: cs.constraint(lambda w, arm, box=box: box(w, arm.nominal - 1)) for name, box in BOXES.items()}
    return against("A box", functions, "the same Box", TwiceTheOdds(), *((4, 1) if quick else (500, 2)))


def function_equations(quick: bool) -> Iterator[Row]:
    box = cs.Positivity(0.01)
    functions = {
        name: box & cs.constraint(lambda w, arm, rows=rows: rows(w, arm.design(), arm.target()))
        for name, rows in EQUATIONS.items()
    }
    built_in = box & cs.EstimatingEquations()
    return against("Equations", functions, "EstimatingEquations", built_in, *((4, 1) if quick else (128, 2)))


def subclasses(quick: bool) -> Iterator[Row]:
    for parent, value, n_boot in [
        (cs.OddsRatio, 2, 1000),
        (cs.QuantileBalancing, 2, 128),
        (cs.VarianceRatio, 0.1, 500),
    ]:
        kinds = type("Own", (parent,), {}), parent
        works = [bootstrap(kind(value), 4 if quick else n_boot) for kind in kinds]
        (ours, result), (theirs, expected) = in_turns(works, 1 if quick else 4)
        work = f"A subclass of {parent.__name__} that overrides nothing"
        yield Row(work, "its parent", ours, theirs, 1.2, apart(result, expected), 0.0, at_most=True, aim=1)


def balls(quick: bool) -> Iterator[Row]:
    n_boot, some = (4, 1) if quick else (1000, 10)
    for model in [cs.VarianceRatio(0.1), *(cs.Divergence(kind, 0.1) for kind in ("kl", "chi2", "tv"))]:
        works = [bootstrap(model, n_boot), *(bootstrap(model, count, solver="CLARABEL") for count in (0, some))]
        (ours, result), (once, _), (theirs, expected) = in_turns(works, 1)
        theirs = once + (theirs - once) * n_boot / some
        yield Row(f"{model!r}, NHEFS", 'solver="CLARABEL"', ours, theirs, 20, apart(result, expected), 1e-4, aim=100)


def pairs_run(table: pd.DataFrame) -> tuple[float, tuple[float, float], float]:
    """The time, the bounds, and the worst violation of any pair."""
    with threadpool_limits(1):
        seconds, result = timed(
            lambda: simulated_study(table, estimand="att").bounds(cs.OddsRatio(2) & cs.Lipschitz(0.5))
        )
    points = table[["x0", "x1", "y"]]
    points, weights = (points / points.std())[table["z"] == 0].to_numpy(), result.weights[table["z"] == 0]
    logs = np.log(weights[["lower", "upper"]].to_numpy() / weights[["nominal"]].to_numpy())
    distances = partial(np.linalg.norm, axis=1, keepdims=True)
    violation = max((log - logs - 0.5 * distances(points - at)).max() for log, at in zip(logs, points, strict=True))
    return seconds, (result.lower, result.upper), violation


def many_pairs(quick: bool) -> Row:
    """Four times the observations have sixteen times the pairs."""
    n_controls = 300 if quick else 10_000
    table = simulated(3 * n_controls, 2)
    large, small = (table[(table["z"] == 0).cumsum() <= size] for size in (n_controls, n_controls // 4))
    (ours, _, violation), peak = in_own_process(pairs_run, large)
    work, baseline = "OddsRatio & Lipschitz, 10,000 observations", "our own time at 2,500"
    return Row(work, baseline, ours, pairs_run(small)[0], 16, violation, at_most=True, peak_gb=peak)
