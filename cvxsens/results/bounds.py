"""The result of one model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cvxsens import arguments
from cvxsens.errors import lowered
from cvxsens.results.context import Inference
from cvxsens.results.interval import Interval, replicates_of
from cvxsens.results.methods import short_words, stated
from cvxsens.results.paper import constraint_in_words, in_words
from cvxsens.results.plots import Axes
from cvxsens.results.report import Grid, Line, Report, formatter, percent, span


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bounds(Inference):
    """Where the effect can lie under one model. `Study.bounds` makes it; its tables are returned as copies.

    Attributes
    ----------
    lower, upper : float
        The least and the greatest estimate that the model allows.
    ci_lower, ci_upper : float
        The bootstrap interval at ``level``, by the method ``interval``; NaN without resamples. If a correction widened
        it, one of the `notes` says which and why.
    percentile_lower, percentile_upper : float
        The percentile bootstrap interval of Zhao, Small and Bhattacharya (2019), from the same resamples.
    n_boot, n_feasible, n_infeasible, n_failed : int
        The resamples drawn; those that gave bounds; those whose set was empty; those that could not be computed.
    seed : int or None
        The seed that repeats the run, also when none was given.
    model, solver : str
        The model, and the solution methods or solvers that answered on the full sample.

    Examples
    --------
    >>> bounds = study.bounds(cs.OddsRatio(1.5), n_boot=200, seed=0)
    >>> bounds.ci_lower < bounds.lower < bounds.estimate < bounds.upper < bounds.ci_upper
    True
    >>> list(bounds.weights.columns)
    ['level', 'outcome', 'nominal', 'lower', 'upper']
    """

    lower: float
    upper: float
    ci_lower: float
    ci_upper: float
    percentile_lower: float
    percentile_upper: float
    n_feasible: int
    n_infeasible: int
    n_failed: int
    model: str
    solver: str
    _arms: pd.DataFrame
    _intervals_of_arms: tuple[Interval, ...]
    """Empty under a joint set."""
    _weights: pd.DataFrame
    _duals: pd.DataFrame

    @property
    def replicates(self) -> pd.DataFrame:
        """One row per resample: ``lower``, ``upper`` and ``status`` (optimal, infeasible or failed).

        They are the percentile interval's. Where a resample's weights are unbounded, its bound is the supremum.
        """
        return replicates_of(self._resampled[0])

    @property
    def arms(self) -> pd.DataFrame:
        """By level: the arm mean's ``lower`` and ``upper`` bound, its ``coefficient``, and if it is ``weighted``.

        ``ci_lower`` and ``ci_upper`` are the arm's own interval, from the same resamples as the effect's. They are NaN
        without resamples. They are also NaN under a joint set, where the resamples bound only the effect.
        """
        limits = [interval.limits for interval in self._intervals_of_arms] or [(math.nan, math.nan)] * len(self._arms)
        ci_lower, ci_upper = zip(*limits, strict=True)
        return self._arms.assign(ci_lower=ci_lower, ci_upper=ci_upper)

    @property
    def weights(self) -> pd.DataFrame:
        """The observations analysed, under the table's own index, with the weights that give the effect's two bounds.

        The columns are ``level``, ``outcome``, ``nominal`` (NaN if none were fitted), ``lower`` and ``upper``. Sample
        weights are not included. An observation in an unweighted arm has 1, and one that the estimand omits has 0:
        one of another level, outside the population, or censored.

        Those weights are for the stage that a set with no `ConstraintSet.at` is about. With a `Target`, or a set about
        another stage, each doubted stage also has its own three columns, such as ``follow-up_lower``, and the product
        of all stages has ``overall_nominal``, ``overall_lower`` and ``overall_upper``.

        A panel has a row for each person and each strategy that they follow, under the person's identifier. The first
        columns are products over the periods, and each period has its own, such as ``treatment_lower (t = 0)``.
        """
        return self._weights.copy()

    @property
    def duals(self) -> pd.DataFrame:
        """The dual values by ``level``, ``side`` (of that arm's mean), ``set`` and ``term``, and if each ``binds``.

        ``dual`` is the rate at which the arm's bound moves outwards, in the outcome's units, as the constraint is
        loosened, or as an equation's right-hand side rises. For box constraints, the bound on every weight moves by
        one unit. For a `Linear` constraint, its mean moves by one unit: a standard deviation, in the built-in sets. For
        a cvxpy constraint, each of its elements moves by one unit.

        Under a joint set they are the effect's, whose bound ``side`` names, and a joint constraint has no ``level``.
        For a quantile they are those of the share of the weight that lies beyond it. Where `weights` has columns
        for the stages, a last column names each constraint's ``stage``.
        """
        return self._duals.copy()

    def binding(self) -> pd.DataFrame:
        """The rows of `duals` that bind, the largest first within each arm, side and set."""
        binding = self._duals[self._duals["binds"]].drop(columns="binds")
        blocks = binding.groupby(["level", "side", "set"], sort=False, dropna=False).ngroup()
        keys = pd.DataFrame({"block": blocks, "size": binding["dual"].abs()})
        order = keys.sort_values(["block", "size"], ascending=[True, False]).index
        return binding.loc[order].reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """The figures as one row."""
        row = {
            "model": self.model,
            "lower": self.lower,
            "upper": self.upper,
            "ci_lower": self.ci_lower,
            "ci_upper": self.ci_upper,
            "n_feasible": self.n_feasible,
            "n_failed": self.n_failed,
            "solver": self.solver,
            "percentile_lower": self.percentile_lower,
            "percentile_upper": self.percentile_upper,
        }
        return pd.DataFrame([row])

    def plot_weights(self, end: str = "lower", ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
        """Plot the worst case: the extreme weights against the outcome, one panel for each weighted arm.

        Parameters
        ----------
        end : {"lower", "upper"}
            Which of the effect's bounds the weights reach.
        ax : Axes or sequence of Axes, optional
            One for each weighted arm. Without them, the new figure's title names the estimand and the model.

        Returns
        -------
        list of Axes
        """
        return self._plot_ends([arguments.choice("end", end, ("lower", "upper"))], ax)

    def _plot_ends(self, ends: Sequence[str], ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
        from cvxsens.results.plots.weights import plot_weights

        return plot_weights(self._weights, self._arms, self._context, short_words(self._assumptions()), ends, ax)

    def _binding_for_paper(self) -> Report:
        context = self._context
        names = dict(zip(self._arms.index, (arm.name for arm in context.arms), strict=True))
        # The assumptions' names would take several lines in every row, so they are numbered.
        assumptions = dict(enumerate(self._assumptions(), 1))
        numbers = {assumption.name: str(number) for number, assumption in assumptions.items()}
        binding = self.binding()
        columns = {
            "Arm": [names.get(level, "all") for level in binding["level"]],
            "Side": binding["side"].tolist(),
            "Assumption": [numbers.get(name, "no negative weights") for name in binding["set"]],
            "Constraint": [constraint_in_words(term, context.labels) for term in binding["term"]],
        }
        if "stage" in binding:
            columns["Stage"] = binding["stage"].tolist()
        columns["Dual value"] = [f"{dual:#.4g}" for dual in binding["dual"]]
        grid = Grid(list(columns), list(zip(*columns.values(), strict=True)), labels=len(columns) - 1)
        meaning = ("Dual value", "the rate at which the bound on that side moves as the constraint is loosened")
        title = f"Constraints that bind: {lowered(self.estimand)}"
        report = in_words(Report(title, [meaning], grid, facts=[], notes=self.notes), self._glossary())
        key = [(f"Assumption {number}", stated(assumption)) for number, assumption in assumptions.items()]
        return replace(report, answer=[*key, *report.answer])

    def _report(self, digits: int | None = None) -> Report:
        figures = [self.lower, self.upper, self.ci_lower, self.ci_upper]
        show = formatter([*figures, self.estimate], digits)
        answer: list[Line] = []
        for assumption in self._context.models[self.model]:
            label = "" if answer else "Assuming"
            answer.append((label, ": ".join(filter(None, [assumption.code, assumption.statement]))))
        answer += self._context.estimate_line(digits, figures)
        answer.append(("Bounds", span(self.lower, self.upper, show)))
        if self.n_boot:
            answer += self._interval_lines(show)
        method = [*self._method_lines(), ("Solver", self.solver)]
        return self._context.report(answer, more=method)

    def _interval_lines(self, show: Callable[[float], str]) -> list[Line]:
        """The interval, and the percentile interval too if it reads differently."""
        interval = span(self.ci_lower, self.ci_upper, show)
        percentile = span(self.percentile_lower, self.percentile_upper, show)
        lines = [(f"{percent(self.level)} interval", interval)]
        if percentile != interval:
            lines.append(("Percentile", f"{percentile}, without corrections"))
        return lines


def binding_for_paper(bounds: Bounds) -> Report:
    """For the command line: the constraints that bind, in words."""
    return bounds._binding_for_paper()  # noqa: SLF001


def plot_both_ends(bounds: Bounds) -> list[Axes]:
    """For the command line: the worst cases of both bounds, in one figure."""
    return bounds._plot_ends(["lower", "upper"])  # noqa: SLF001
