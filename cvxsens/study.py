"""The front door: a table, an estimand, and the analyses that can be asked of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NoReturn, Unpack, cast

import cvxpy as cp
import pandas as pd

from cvxsens import arguments
from cvxsens.analyses import (
    amplification,
    balance,
    calibration,
    curves,
    problems,
    scores,
    sensitivity,
    solver_comparison,
    subgroups,
)
from cvxsens.analyses.bounds import bounds
from cvxsens.analyses.cautions import warn_of_loss
from cvxsens.analyses.conditional_effects import conditional_effects
from cvxsens.analyses.context import describe
from cvxsens.analyses.contour import contour
from cvxsens.analyses.doubly_sharp import doubly_sharp
from cvxsens.analyses.explore import explore
from cvxsens.analyses.leave_one_out import leave_one_out
from cvxsens.analyses.membership import membership
from cvxsens.analyses.omission import stage_to_calibrate, with_omissions
from cvxsens.analyses.overlap import warn_of_overlap
from cvxsens.analyses.pairwise import pairs_of_levels
from cvxsens.analyses.search import Family
from cvxsens.analyses.tables import Models, table, table_fields
from cvxsens.analyses.walk import least_feasible
from cvxsens.arms.build import Arms
from cvxsens.arms.contrasts import Contrast, Policy
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.populations import Overlap, Trimmed
from cvxsens.arms.setup import set_up
from cvxsens.arms.specification import Specification
from cvxsens.arms.stage import chosen_stage
from cvxsens.arms.statistics import Statistic
from cvxsens.arms.transport import Target
from cvxsens.arms.view import SIGNS, Side
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.endpoints.solving import nominal_estimate
from cvxsens.errors import CvxsensError, ModelError, warned
from cvxsens.intervals.options import Options, Same, showing_options
from cvxsens.models.base import ConstraintSet, as_set, name_of
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.nuisance.given import unused_weights
from cvxsens.nuisance.weighting import Weighting
from cvxsens.results.amplification import Amplification
from cvxsens.results.bounds import Bounds
from cvxsens.results.calibration import Calibration
from cvxsens.results.conditional_effects import ConditionalEffects
from cvxsens.results.contour import Contour
from cvxsens.results.curves import Curves
from cvxsens.results.exploration import Exploration
from cvxsens.results.membership import Membership
from cvxsens.results.plots import Axes
from cvxsens.results.printable import Printable
from cvxsens.results.report import Report
from cvxsens.results.sensitivity_value import SensitivityValue
from cvxsens.results.sharp import SharpTable
from cvxsens.results.subgroups import Subgroups
from cvxsens.results.table import BoundsTable
from cvxsens.solve.solvers import SolverChoice


class Study(Printable):
    """An observational study: a table, what its columns are for, and what is to be estimated.

    A study is immutable and keeps its own copy of the table. Nothing is fitted until a model needs it.

    Parameters
    ----------
    data : DataFrame
    outcome : str
        A column's name, or an expression such as ``"np.log2(mercury)"``.
    treatment : column name, optional
        Left out for the estimands "mean" and "nonrespondent_mean", where a missing outcome is a non-response.
    covariates : str or list, optional
        A patsy right-hand side, which is Python code, or a list of column names, which are never evaluated. Every fit
        includes a constant.
    estimand : {"ate", "att", "atc", "ato", "mean", "nonrespondent_mean"}, Contrast or Policy, default "ate"
        "ato" is "ate" with ``among=Overlap()``.
    treated : level, optional
        Which of two levels is the treated one. It is needed unless they are 0 and 1.
    weights : optional
        How to make the nominal weights: `ContinuationRatio`, `Propensity`, `StableBalancing`, `EntropyBalancing` or
        `Given`. By default unpenalised logistic regression, multinomial for more than two levels.
    outcome_model : {"linear", "logistic"} or scikit-learn estimator, optional
        Augments the estimator: the weights then average this model's residuals.
    stabilized : bool, default True
        Whether an arm's weighted sum is divided by the sum of its weights, or by the size of its target population.
    effect : {"difference", "ratio", "odds_ratio"}, default "difference"
    sample_weights : column name, optional
        Survey weights. They multiply every sum and every fit. Observations with a weight of 0 are dropped.
    cluster : column name, optional
        The bootstrap then draws whole clusters.
    missing : {"raise", "drop"}, default "raise"
        What to do about observations with missing values in the columns named here.
    strata : column name, optional
        The bootstrap then draws within strata, by Rao and Wu's rule. Clusters are numbered within their stratum.
    among : str, Overlap, Trimmed or Target, or a tuple of a str and one of those, optional
        For whom the effect is estimated. A string is a pandas query on the covariates, and is Python code. The fits
        still use every observation. A `Target` carries the study to people who are not in it.
    statistic : Quantile, RestrictedMean or Risk, optional
        Takes the place of each arm's mean.
    event : str, optional
        A column or an expression such as ``"status == 2"``: 1 if the outcome is the time of an event, and 0 if it is
        censored. Times that are equal but for rounding are tied. With competing events, see `Risk`.
    censoring : str or list, optional
        The terms on which loss to follow-up depends, besides the arm. Complete observations are then weighted by the
        inverse of their chance of being complete. With ``event`` that comes from a Cox model. Without, it comes from a
        logistic model, and observations with a missing outcome stay in the sample, whatever ``missing`` says.
    labels : mapping, optional
        From a column to the words that stand for it in titles, axes and printed tables, and from a pair of a column
        and a level to the words for that level, as in ``{("qsmk", 1): "quitters"}``. A label that is None or empty is
        passed over.
    panel : (column name, column name), optional
        The person and the time, in a table with one row for each person and period. An arm is then a strategy of
        treatment over time, and an observation is a person. Formulas, queries and rules read a period's row, in which
        ``lag(x, k=1)`` is the person's value ``k`` periods before, or 0 before the first. The outcome is that of a
        person's last row; with ``event`` it is the time at which each row ends. ``among`` reads the first row, and
        ``missing="drop"`` drops whole people.

    Raises
    ------
    DataError, ModelError

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  covariates="sex + race + age + I(age**2) + C(education) + smokeintensity + wt71")
    >>> bounds = study.bounds(cs.OddsRatio(1.5))
    >>> bounds.lower < study.estimate < bounds.upper
    True
    """

    _specification: Specification
    _arms: Arms
    _estimand: Estimand

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        outcome: Hashable,
        treatment: Hashable | None = None,
        covariates: TermsLike | None = None,
        estimand: str | Contrast | Policy = "ate",
        treated: Hashable | None = None,
        weights: Weighting | None = None,
        outcome_model: object = None,
        stabilized: bool = True,
        effect: str = "difference",
        sample_weights: Hashable | None = None,
        cluster: Hashable | None = None,
        missing: str = "raise",
        strata: Hashable | None = None,
        among: str | Overlap | Trimmed | Target | tuple[str, Overlap | Trimmed | Target] | None = None,
        statistic: Statistic | None = None,
        event: Hashable | None = None,
        censoring: TermsLike | None = None,
        labels: Mapping[Hashable, str] | None = None,
        panel: tuple[Hashable, Hashable] | None = None,
    ) -> None:
        given = Specification(
            data=data,
            outcome=outcome,
            treatment=treatment,
            covariates=covariates,
            estimand=estimand,
            treated=treated,
            weights=weights,
            outcome_model=outcome_model,
            stabilized=stabilized,
            effect=effect,
            sample_weights=sample_weights,
            cluster=cluster,
            missing=missing,
            strata=strata,
            among=among,
            statistic=statistic,
            event=event,
            censoring=censoring,
            labels=labels,
            panel=panel,
        ).captured()
        arms, resolved = set_up(given, given.roles())
        arguments.settle(self, _specification=given, _arms=arms, _estimand=resolved)

    def replace(self, **changes: Any) -> Study:
        """The same study with some arguments changed. It starts again from the whole table, with any dropped rows.

        Parameters
        ----------
        **changes
            Any arguments of `Study`, ``data`` among them. None takes an optional one away.

        Returns
        -------
        Study

        Examples
        --------
        >>> round(study.replace(estimand="att").estimate, 2)
        3.34
        """
        return Study(**self._specification.arguments_with(changes))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A study cannot be changed. Its replace method builds another with new settings.")

    def __repr__(self) -> str:
        return f"<Study: {self._estimand.words}; {self.n_used:,} observations used, {self.n_dropped:,} dropped>"

    __str__ = Printable.summary

    def _report(self, digits: int | None = None) -> Report:
        try:
            context = describe(self._arms, self._estimand, None)
        except CvxsensError as error:
            unfitted = describe(self._arms, self._estimand, answers=[], notes=[str(error)])
            context = replace(unfitted, weighting="could not be fitted")
        return context.report(context.estimate_line(digits))

    @property
    def estimate(self) -> float:
        """The estimate with no hidden confounding."""
        arms = self._arms
        estimate = nominal_estimate(arms, self._estimand)
        warn_of_overlap(arms)
        warned(unused_weights(arms.fits.recipe.weighting, arms.sample, arms.groups))
        warn_of_loss([arms.one(group) for group in arms.groups])
        return estimate

    @property
    def propensity(self) -> pd.Series | pd.DataFrame:
        """The fitted scores of the observations analysed, under the table's index.

        A Series of the probability of being treated, or of responding. If no level is the treated one, a DataFrame
        with a column for each level. Balancing weights have no scores. A panel has the scores of its rows.
        """
        return scores.scores(self._arms)

    def plot_propensity(
        self, ax: Axes | None = None, *, arm: Hashable = None, level: Hashable = None, stage: str | None = None
    ) -> Axes:
        """Plot the scores in each arm, to see how far the arms overlap, and which observations ``among`` keeps.

        Parameters
        ----------
        ax : Axes, optional
        arm : level, optional
            Whose probability to plot. By default the treated level's; if there is none, each observation's least.
        level : level, optional
            Another spelling of ``arm``.
        stage : {"selection", "treatment", "follow-up"}, optional
            Whose scores to plot. By default, the stage that a set with no `ConstraintSet.at` is about.

        Returns
        -------
        Axes
        """
        arm = arguments.either("arm", arm, "level", level)
        return scores.plot(self._arms, chosen_stage(stage, self._arms.sample), arm, ax)

    @property
    def n_used(self) -> int:
        """The number of observations analysed."""
        return self._arms.sample.n

    @property
    def n_dropped(self) -> int:
        """The number of observations dropped for missing values, or for a sample weight or a given weight of 0."""
        return self._arms.sample.n_incomplete + self._arms.sample.n_weightless

    def bounds(
        self,
        model: ConstraintSet,
        *,
        n_boot: int = 0,
        level: float = 0.95,
        seed: int | None = None,
        n_jobs: int = 1,
        solver: str | None = None,
        solver_options: Mapping[str, object] | None = None,
        progress: bool | None = None,
        interval: str = "auto",
    ) -> Bounds:
        """The least and the greatest estimate that a model allows, with a bootstrap interval.

        Parameters
        ----------
        model : ConstraintSet
        n_boot : int, default 0
            The number of resamples. Weights and outcome model are refitted in each.
        level : float, default 0.95
        seed : int, optional
            Without one, a seed is drawn and recorded in the result.
        n_jobs : int, default 1
            Processes, as in joblib. The result does not depend on it.
        solver : str, optional
            A cvxpy solver, which is then the only one used. By default, the fastest exact solution method.
        solver_options : dict, optional
            The named solver's own options. The checks on its answer stay the same.
        progress : bool, optional
            By default a bar appears on long runs, in a terminal or a notebook.
        interval : {"auto", "percentile"}, default "auto"
            "percentile" is the percentile bootstrap interval of Zhao, Small and Bhattacharya (2019). "auto" widens it
            where it is known to undercover: under constraints that follow the sample's noise, such as estimating
            equations or quantile balancing, and with poor overlap, rare events or a long tail.

        Returns
        -------
        Bounds

        Raises
        ------
        InfeasibleError
            If the set is empty. It names the arm, the sets that clash and the terms at fault.
        UnboundedError
            If the weights can grow without limit.
        SolverError
            If no answer passed the checks.

        Examples
        --------
        >>> bounds = study.bounds(cs.OddsRatio(2))
        >>> round(bounds.lower, 2), round(bounds.upper, 2)
        (-0.69, 7.9)
        """
        model = as_set(model)
        options = Options.of(n_boot, level, seed, n_jobs, solver, solver_options, progress, interval)
        return bounds(model, self._arms, self._estimand, options)

    @showing_options
    def sweep(
        self, family: Callable[[float], ConstraintSet], values: Iterable[float], **same: Unpack[Same]
    ) -> BoundsTable:
        """Bounds along a family of models, all from one bootstrap.

        Parameters
        ----------
        family : callable
            From a number to a model, such as `OddsRatio`.
        values : iterable of float
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        BoundsTable
            An empty set is a row with the status "infeasible".

        Examples
        --------
        >>> sweep = study.sweep(lambda gamma: cs.OddsRatio(gamma) & cs.EstimatingEquations(), [1.05, 3])
        >>> sweep.to_frame()["status"].tolist()
        ['infeasible', 'optimal']
        """
        models = Family.of(family).along(values)
        return table(models, self._arms, self._estimand, Options.of(**same))

    @showing_options
    def explore(
        self, family: Callable[[float], ConstraintSet], values: Iterable[float], **same: Unpack[Same]
    ) -> Exploration:
        """A `sweep` as a figure with a slider, which moves the bounds and the extreme weights.

        Parameters
        ----------
        family : callable
            From a number to a model, such as `OddsRatio`.
        values : iterable of float
            The slider's stops, from 2 to 100 of them.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        Exploration
            It shows in a notebook, and ``.save("page.html")`` writes it. It needs no kernel or network.

        Examples
        --------
        >>> figure = study.explore(cs.OddsRatio, [1, 1.5, 2])
        >>> figure.to_frame()["upper"].round(2).tolist()
        [3.44, 6.0, 7.9]
        """
        models = Family.of(family).along(values)
        return explore(models, self._arms, self._estimand, Options.of(**same))

    @showing_options
    def contour(
        self,
        family: Callable[[float, float], ConstraintSet],
        xs: Iterable[float],
        ys: Iterable[float],
        **same: Unpack[Same],
    ) -> Contour:
        """Bounds over a family with two parameters, all from one bootstrap.

        Parameters
        ----------
        family : callable
            From two numbers to a model.
        xs, ys : iterable of float
            The values of the first and of the second. Every pair is solved.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        Contour

        Examples
        --------
        >>> grid = study.contour(lambda g, h: cs.OddsRatio(g).on(1) & cs.OddsRatio(h).on(0), [1, 2], [1, 2])
        >>> grid.to_frame()[["x", "y", "lower"]].round(2).iloc[[0, 3]]
             x    y  lower
        0  1.0  1.0   3.44
        3  2.0  2.0  -0.69
        """
        return contour(Family.of(family).make, xs, ys, self._arms, self._estimand, Options.of(**same))

    @showing_options
    def compare(self, models: Mapping[Any, ConstraintSet], **same: Unpack[Same]) -> BoundsTable:
        """Bounds under several named models, all from one bootstrap.

        Parameters
        ----------
        models : mapping
            From a name to a model. Names that are tuples are printed and plotted in groups, as a ladder needs.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        BoundsTable

        Examples
        --------
        >>> table = study.compare({"odds": cs.OddsRatio(1.5), "risk": cs.RiskRatio(1.5)})
        >>> table.to_frame()["lower"].round(2).tolist()
        [1.01, -0.96]
        """
        return table(_named(models), self._arms, self._estimand, Options.of(**same))

    @showing_options
    def leave_one_out(self, model: ConstraintSet, **same: Unpack[Same]) -> BoundsTable:
        """Which set drives the bounds: those of the whole model, and then those without each of its sets in turn.

        Parameters
        ----------
        model : ConstraintSet
            Two or more sets, joined with ``&``.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        BoundsTable
            Like that of `compare`. A row in which nothing limits the weights has the status "unbounded". Without the
            only set about a stage, that stage keeps its fitted weights, so such a row can be narrower than the first.

        Examples
        --------
        >>> table = study.leave_one_out(cs.OddsRatio(2) & cs.Divergence("chi2", 0.05))
        >>> table.to_frame()["value"].tolist()
        ['whole model', 'without OddsRatio(2)', "without Divergence('chi2', 0.05)"]
        """
        return leave_one_out(as_set(model), self._arms, self._estimand, Options.of(**same))

    @showing_options
    def pairwise(
        self,
        model: ConstraintSet | Mapping[Any, ConstraintSet] | Callable[[float], ConstraintSet],
        values: Iterable[float] | None = None,
        *,
        pairs: Sequence[tuple[Hashable, Hashable]] | None = None,
        **same: Unpack[Same],
    ) -> BoundsTable:
        """The effect of each treatment level against each other, over all observations and from one bootstrap.

        Each interval holds for its own pair: there is no correction for making several comparisons.

        Parameters
        ----------
        model : ConstraintSet, mapping or callable
            One model, named models as in `compare`, or a family as in `sweep`.
        values : iterable of float, optional
            The family's values.
        pairs : list of (first, second), optional
            By default each level against each earlier one.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        BoundsTable

        Examples
        --------
        >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="exercise", missing="drop",
        ...                  covariates="sex + race + age + C(education) + wt71", estimand=cs.Contrast({2: 1, 0: -1}))
        >>> study.pairwise(cs.RiskRatio(1.5)).to_frame()[["first", "second", "lower", "upper"]].round(2).iloc[1:2]
           first  second  lower  upper
        1      2       0  -4.28    4.9
        """
        models = _several(model, values) or _named({name_of(as_set(model)): model})
        arms, comparisons = pairs_of_levels(self._arms, self._estimand.effect, pairs)
        return BoundsTable(**table_fields(models, arms, comparisons, Options.of(**same)))

    @showing_options
    def subgroups(
        self,
        model: ConstraintSet | Mapping[Any, ConstraintSet] | Callable[[float], ConstraintSet],
        by: Hashable | Sequence[Hashable],
        values: Iterable[float] | None = None,
        **same: Unpack[Same],
    ) -> Subgroups:
        """The effect in each level of a column, from the whole study's fits and one bootstrap.

        Each row is what ``among`` gives for that level, so the model holds in each subgroup apart. Each interval holds
        for its own subgroup: there is no correction for making several comparisons.

        Parameters
        ----------
        model : ConstraintSet, mapping or callable
            One model, named models as in `compare`, or a family as in `sweep`.
        by : column name, or a list of them
            Neither the outcome nor the treatment. Every level needs observations in every arm.
        values : iterable of float, optional
            The family's values.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        Subgroups

        Examples
        --------
        >>> table = study.subgroups(cs.OddsRatio(1.2), by="sex")
        >>> table.to_frame()[["value", "n", "estimate", "lower", "upper"]].round(2)
           value    n  estimate  lower  upper
        0      0  762      3.52   2.46   4.61
        1      1  804      3.36   2.21   4.54
        """
        models = _several(model, values) or _named({None: model})
        return subgroups.subgroups(models, self._arms, self._estimand, by, Options.of(**same))

    @showing_options
    def conditional_effects(
        self,
        model: ConstraintSet | Mapping[Any, ConstraintSet] | Callable[[float], ConstraintSet],
        terms: TermsLike,
        at: pd.DataFrame | Mapping[Hashable, object] | None = None,
        *,
        values: Iterable[float] | None = None,
        **same: Unpack[Same],
    ) -> ConditionalEffects:
        """How the effect varies with covariates: bounds on the least-squares regression of the individual effect.

        The regression is over the study's target population. Its bounds and intervals hold point by point, and all come
        from one set of fits and resamples.

        Parameters
        ----------
        model : ConstraintSet, mapping or callable
            One model, named models as in `compare`, or a family as in `sweep`.
        terms : str or list
            A formula or column names, such as ``"age + I(age**2)"``. They may not read the outcome or the treatment.
        at : DataFrame or dict of lists, optional
            The points at which to bound the regression's value. By default its coefficients are bounded.
        values : iterable of float, optional
            The family's values.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        ConditionalEffects

        Examples
        --------
        >>> table = study.conditional_effects(cs.OddsRatio(1.2), "age", at={"age": [30, 60]})
        >>> bool((table.to_frame()["lower"] > 0).all())
        True
        """
        models = _several(model, values) or _named({None: model})
        return conditional_effects(models, self._arms, self._estimand, Terms.of(terms), at, Options.of(**same))

    @showing_options
    def curves(
        self,
        model: ConstraintSet | Mapping[Any, ConstraintSet] | Callable[[float], ConstraintSet],
        times: Iterable[float] | None = None,
        *,
        values: Iterable[float] | None = None,
        arms: Iterable[Hashable] | None = None,
        levels: Iterable[Hashable] | None = None,
        **same: Unpack[Same],
    ) -> Curves:
        """Each arm's survival with its band of bounds, for a study with an ``event``.

        At each time an arm's bounds are one minus those of its `Risk`. If the study's `Risk` names a cause, the curves
        are that cause's cumulative incidence instead. The bands and the intervals are pointwise.

        Parameters
        ----------
        model : ConstraintSet, mapping or callable
            One model, named models as in `compare`, or a family as in `sweep`.
        times : iterable of float, optional
            Within every arm's follow-up. By default, ten even steps from 0 to the horizon of the study's statistic.
        values : iterable of float, optional
            The family's values.
        arms : list of levels, optional
            The arms to show, in order. By default all, also those that the study's `Contrast` leaves out.
        levels : list of levels, optional
            Another spelling of ``arms``.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        Curves

        Examples
        --------
        >>> table = cs.datasets.simulate_survival(2000, seed=0).data
        >>> study = cs.Study(table, outcome="time", event="event", treatment="treated", covariates="age + severity",
        ...                  statistic=cs.RestrictedMean(5))
        >>> study.curves(cs.OddsRatio(1.5), [2, 5]).to_frame()[["level", "time", "lower", "upper"]].round(2)
           level  time  lower  upper
        0      1   2.0   0.79   0.90
        1      1   5.0   0.59   0.78
        2      0   2.0   0.70   0.83
        3      0   5.0   0.42   0.60
        """
        models = _several(model, values) or _named({None: model})
        arms = arguments.either("arms", arms, "levels", levels)
        return curves.curves(models, self._arms, times, arms, Options.of(**same))

    @showing_options
    def sensitivity_value(
        self,
        family: Callable[[float], ConstraintSet],
        *,
        null: float | None = None,
        margin: float | None = None,
        bracket: tuple[float, float] | None = None,
        **same: Unpack[Same],
    ) -> SensitivityValue:
        """The least parameter at which the bounds, and the interval, reach the null. It is found by root search.

        Parameters
        ----------
        family : callable
            From a number to a model. Its sets should grow along it; they may be empty at first.
        null : float, optional
            By default 0, or 1 for a ratio.
        margin : float, optional
            For equivalence: the search is for the least parameter at which either of null ± margin is reached.
        bracket : (start, stop), optional
            The values to search, from the smallest set to the largest. By default the range of the set's
            `SensitivityParameter`, or from 1 if it declares none. An endless range is searched to a million.
        n_boot, level, seed, n_jobs, solver, solver_options, progress, interval
            As in `bounds`.

        Returns
        -------
        SensitivityValue

        Examples
        --------
        >>> found = study.sensitivity_value(cs.OddsRatio, n_boot=200, seed=0)
        >>> 1 < found.value < found.point_value
        True
        """
        return sensitivity.sensitivity_value(
            Family.of(family), self._arms, self._estimand, Options.of(**same), null, margin, bracket
        )

    def doubly_sharp(
        self,
        gammas: Iterable[float],
        *,
        folds: int = 5,
        repeats: int = 1,
        quantiles: object = None,
        regression: object = None,
        level: float = 0.95,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> SharpTable:
        """Sharp bounds under `OddsRatio`, with a Wald interval that allows machine learning (Dorn, Guo and Kallus).

        The study's propensity model, the outcome's quantiles and a regression are cross-fitted on the same folds.
        Nothing is resampled. If the quantiles are wrong, the bounds are too wide but still valid.

        Parameters
        ----------
        gammas : iterable of float
        folds : int, default 5
            With 1, nothing is held out.
        repeats : int, default 1
            The number of random splits into folds. The bounds are the median over them, and the spread between them
            is added to the variance (Chernozhukov et al., 2018).
        quantiles : estimator or callable, optional
            scikit-learn's gradient boosting, forest or quantile regressor, or a function from a quantile's level to
            any regressor. By default linear. An outcome with two values needs none.
        regression : estimator, optional
            A regressor, or a classifier for an outcome with two values. By default linear, or logistic.
        level, seed, n_jobs, progress
            As in `bounds`. The seed chooses the folds.

        Returns
        -------
        SharpTable

        Raises
        ------
        ModelError
            If the weights have no propensity scores, the scores define the population, or there is a ``statistic``.

        Examples
        --------
        >>> study.doubly_sharp([1, 1.5], seed=0).to_frame()[["lower", "upper", "ci_lower", "ci_upper"]].round(1)
           lower  upper  ci_lower  ci_upper
        0    3.3    3.3       2.2       4.3
        1    0.9    5.8      -0.1       6.8
        """
        options = Options.of(level=level, seed=seed, n_jobs=n_jobs, progress=progress)
        return doubly_sharp(self._arms, self._estimand, gammas, folds, repeats, quantiles, regression, options)

    def least_feasible(
        self,
        family: Callable[[float], ConstraintSet],
        *,
        bracket: tuple[float, float] | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, object] | None = None,
    ) -> float:
        """The least parameter at which a family is not empty; ``inf`` if it always is.

        With estimating equations, this is a lower bound that the data themselves put on hidden confounding or on
        misspecification of the propensity model. It carries sampling noise: even a true model gives more than 1.

        Parameters
        ----------
        family, bracket
            As in `sensitivity_value`.
        solver, solver_options
            As in `bounds`.

        Returns
        -------
        float

        Examples
        --------
        >>> gamma = study.least_feasible(lambda gamma: cs.OddsRatio(gamma) & cs.EstimatingEquations())
        >>> 1.05 < gamma < 1.5
        True
        """
        return least_feasible(
            Family.of(family), self._arms, self._estimand, SolverChoice.of(solver, solver_options), bracket
        )

    def amplify(
        self,
        gamma: float | ConstraintSet,
        *,
        arm: Hashable = None,
        level: Hashable = None,
        solver: str | None = None,
        by: str = "term",
    ) -> Amplification:
        """Read a model's greatest bias as a confounder's imbalance times its strength (Soriano et al., 2023).

        Parameters
        ----------
        gamma : float or ConstraintSet
            A number stands for ``OddsRatio(gamma)``.
        arm : level, optional
            Amplify this arm's mean alone. By default, with several weighted arms, the imbalance is between them and
            the strength is the greatest of theirs.
        level : level, optional
            Another spelling of ``arm``.
        solver : str, optional
        by : {"term", "column"}, default "term"
            With "column", all terms that read a column count as one: their part of the outcome's regression.

        Returns
        -------
        Amplification

        Examples
        --------
        >>> round(study.amplify(1.5).bias, 2)
        2.55
        """
        model = OddsRatio(cast(float, gamma)) if isinstance(gamma, Real) else as_set(gamma)
        by = arguments.choice("by", by, ("term", "column"))
        choice = SolverChoice.of(solver, None)
        arm = arguments.either("arm", arm, "level", level)
        return amplification.amplify(model, self._arms, self._estimand, choice, arm, by)

    def calibrate(
        self,
        family: Callable[[float], ConstraintSet] | None = None,
        *,
        by: str = "term",
        stage: str | None = None,
        bracket: tuple[float, float] | None = None,
    ) -> Calibration:
        """What leaving out each measured covariate does: a guide to whether a given gamma is large, and not a bound.

        It always gives the factor by which the fitted odds move, which is how strongly the term predicts the treatment.
        With a ``family`` it also gives how much that matters for the estimate.

        Parameters
        ----------
        family : callable, optional
            From a number to a model, such as `OddsRatio`. It adds two columns. ``estimate`` is the estimate without
            the term, on the same observations. ``gamma`` is the least parameter at which that study's bounds reach the
            full study's estimate: the confounding that must be allowed, to make up for omitting the term. A family
            that names no stage is taken to be about ``stage``.
        by : {"term", "column"}, default "term"
            With "column", all terms that read a column go together, such as ``age`` and ``I(age**2)``.
        stage : {"selection", "treatment", "follow-up"}, optional
            Whose odds and terms to use. By default, the stage that the family's parameter is about, or else the one
            that a set with no `ConstraintSet.at` is about.
        bracket : (start, stop), optional
            As in `sensitivity_value`.

        Returns
        -------
        Calibration

        Examples
        --------
        >>> study.calibrate(by="column").to_frame().nlargest(1, "p95")["term"].item()
        'smokeintensity'
        >>> study.calibrate(cs.OddsRatio, by="column").to_frame().nlargest(1, "gamma")["term"].item()
        'sex'
        """
        by = arguments.choice("by", by, ("term", "column"))
        arms = self._arms
        if family is None:
            if bracket is not None:
                raise ModelError("bracket limits the search along a family. Name one, as in family=OddsRatio.")
            return calibration.calibrate(arms, self._estimand, by, chosen_stage(stage, arms.sample))
        checked = Family.of(family)
        stage = stage_to_calibrate(checked, stage, arms, bracket)
        of_odds = calibration.calibrate(arms, self._estimand, by, stage)
        return with_omissions(of_odds, self._specification, arms, self._estimand, checked, by, stage, bracket)

    def balance(self, *, stage: str | None = None) -> pd.DataFrame:
        """Covariate balance in each weighted arm, before and after the nominal weights.

        It compares those who passed a stage with all who reached it, in that stage's terms. Before follow-up, those who
        were lost count too, and the weights for censoring do not enter. Nor do a rule's coefficients.

        Parameters
        ----------
        stage : {"selection", "treatment", "follow-up"}, optional
            Whose weights to check. By default, the stage that a set with no `ConstraintSet.at` is about.

        Returns
        -------
        DataFrame
            By ``level`` and ``term``: the ``target`` mean, ``mean_before`` and ``mean_after``, and their differences
            from the target, ``before`` and ``after``, in standard deviations of the whole sample. A panel has these
            for each ``period``, under that period's own weights.

        Examples
        --------
        >>> balance = study.balance()
        >>> bool(balance["after"].abs().max() < balance["before"].abs().max() / 3)
        True
        """
        return balance.balance_table(self._arms, chosen_stage(stage, self._arms.sample))

    def plot_balance(self, ax: Axes | None = None, *, stage: str | None = None, period: Hashable | None = None) -> Axes:
        """Plot each term's standardised difference from the target population, before and after the nominal weights.

        Unlike `balance`, it has a row for a factor's reference level, and for every cell of an interaction. A factor
        with two levels has one row, since the other level is its mirror image. A spline's column has a row as well.

        Parameters
        ----------
        ax : Axes, optional
        stage : str, optional
            As in `balance`.
        period : optional
            In a panel, the one time to show, with each term named. By default all the periods are side by side.

        Returns
        -------
        Axes
        """
        from cvxsens.results.plots.balance import plot_balance

        names = {group.level: group.name for group in self._arms.groups}
        sample = self._arms.sample
        stage = chosen_stage(stage, sample)
        frame = balance.balance_table(self._arms, stage, every_level=True)
        if period is not None:
            frame = balance.in_period(frame, period)
        return plot_balance(frame, names, sample.roles.labels, stage, period, ax)

    def problem(
        self, model: ConstraintSet, level: Hashable = None, side: str = "", *, arm: Hashable = None
    ) -> cp.Problem:
        """The cvxpy problem for the lower or upper bound of one arm's mean, to read, teach with or export.

        Its optimal value is that bound, in the outcome's units. If the constraints fix the weights' sum, or the
        estimator is unstabilised, its variable is ``w``. Otherwise it is the Charnes–Cooper form in ``t`` and
        ``x = t * w``. The observations are in the table's order. Whoever solves it must check the answer: `bounds` does
        that for its own. For a quantile, the value is the share of the weight that can lie beyond that bound, or must.
        Where several stages are doubted, the variables are products of their weights: see the page on stages.

        Parameters
        ----------
        model : ConstraintSet
        level : level
            The arm; 1 for respondents. Under a joint set the weights of all arms follow one another, and None asks
            for a bound of the effect itself.
        side : {"lower", "upper"}
        arm : level, optional
            Another spelling of ``level``.

        Returns
        -------
        cvxpy.Problem

        Examples
        --------
        >>> problem = study.problem(cs.OddsRatio(2), 1, "upper")
        >>> end = study.bounds(cs.OddsRatio(2)).arms.loc[1, "upper"]
        >>> bool(np.isclose(problem.solve(solver="HIGHS"), end))
        True
        """
        checked_side = cast(Side, arguments.choice("side", side, list(SIGNS)))
        arm = arguments.either("arm", arm, "level", level)
        return problems.problem(as_set(model), self._arms, self._estimand, arm, checked_side)

    def _membership(self, model: ConstraintSet, weights: object, side: str | None, tolerance: float) -> Membership:
        """The work of `ConstraintSet.contains`, which cannot import a study's inner parts."""
        return membership(model, self._arms, self._estimand, weights, side, tolerance)


def _several(model: object, values: Iterable[float] | None) -> Models | None:
    """The models of a family or of a mapping; None for a lone model."""
    if values is not None and isinstance(model, ConstraintSet) and not callable(model):
        raise ModelError(
            f"values are those of a family's parameter, and {model!r} is one model. Pass a family, such as OddsRatio "
            "without its argument. A curve's times go in times, and the points of a conditional effect in at."
        )
    if values is not None:
        return Family.of(model).along(values)
    if isinstance(model, Mapping):
        return _named(model)
    return None


def _named(models: object) -> Models:
    if not isinstance(models, Mapping) or not models:
        raise ModelError("Give a dict from names to models, such as {'odds': OddsRatio(2), 'risk': RiskRatio(2)}.")
    makers = [partial(as_set, as_set(model)) for model in models.values()]
    return Models(list(models), makers)


def compare_solvers(
    study: Study,
    model: ConstraintSet,
    solvers: Sequence[str | None] | None = None,
    *,
    solver_options: Mapping[str, Mapping[str, object]] | None = None,
    repeats: int = 5,
) -> pd.DataFrame:
    """Solve one model on several solvers. A solver that fails, or cannot take the model, is a row and not an error.

    Parameters
    ----------
    study : Study
    model : ConstraintSet
    solvers : list of str, optional
        By default the automatic solution method (``None`` or "auto") and every installed solver. Solvers for
        quadratic programs, such as OSQP, seldom converge on these, so they are run only if they are named here.
    solver_options : mapping, optional
        From a solver's name to its options, such as a time limit.
    repeats : int, default 5
        How often to time each solver. One that fails is run once, and none is run again after two seconds in all.

    Returns
    -------
    DataFrame
        One row a ``solver``, with ``lower``, ``upper``, ``status``, ``error`` (the greater distance from the automatic
        method's two bounds), ``violation`` (the worst of any constraint, relative), ``solve_time`` (seconds in the
        solver), ``compile_time`` (all other seconds: stating, compiling and checking), a ``message``, ``total_time``
        and the number of ``runs``. The times are those of the median run, and fitting is not timed. The status is
        "optimal", "infeasible", "unbounded", "failed", "unsupported", "skipped" or "not installed".

    Examples
    --------
    >>> table = cs.compare_solvers(study, cs.Divergence("chi2", 0.05), ["CLARABEL", "HIGHS"])
    >>> table["status"].tolist()
    ['optimal', 'unsupported']
    """
    if not isinstance(study, Study):
        raise ModelError(f"compare_solvers takes a Study first, not a {type(study).__name__}.")
    n_runs = arguments.whole_number("repeats", repeats, 1)
    arms = study._arms  # noqa: SLF001
    estimand = study._estimand  # noqa: SLF001
    return solver_comparison.compare(as_set(model), arms, estimand, solvers, solver_options or {}, n_runs)
