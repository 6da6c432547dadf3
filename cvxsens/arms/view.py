"""What a constraint set may know about the arm whose weights it limits."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NoReturn, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.held_fixed import HeldFixed
from cvxsens.arms.stage import StageName
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Floats
from cvxsens.data.design import Design
from cvxsens.data.guarded import GuardedFrame
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.errors import DataError, ModelError, suggestion

Side = Literal["lower", "upper"]
SIGNS: dict[Side, int] = {"lower": -1, "upper": 1}
SIDE_COLUMNS: dict[Side, int] = {"lower": 0, "upper": 1}
"""Where each side stands in an array of bounds."""
TARGET_OF_OUTCOME = "the target of "

_Weights = TypeVar("_Weights", cp.Expression, Floats)


@dataclass(frozen=True, eq=False)
class View:
    """What lies behind the `Arm` that one set is shown."""

    data: ArmData
    side: Side
    held_fixed: HeldFixed
    """What that set has worked out on the full sample."""
    reads: set[str]
    """The names of what the model's sets have read. A program's reuse and some notes depend on them."""
    sets_by_stage: Mapping[StageName, Sequence[object]]
    """The sets that hold throughout each stage of the arm. What one must balance can depend on the others."""


class Arm:
    """One arm of a study, or of one resample of it, as a constraint set sees it.

    The library makes these and passes them to each set. Every array has one entry for each of the arm's observations,
    in the order of the weights ``w``. In a resample, one that was drawn twice appears twice.

    Attributes
    ----------
    level : hashable
        The arm's treatment level; 1 for respondents. Levels that are numbers in any guise are plain numbers here.
    side : {"lower", "upper"}
        Which bound on this arm's mean is sought.
    nominal : ndarray
        The weights with no hidden confounding. Nothing is fitted until a set reads them.
    stage : {"selection", "treatment", "follow-up", "overall"}
        The stage whose weights are ``w``: see `ConstraintSet.at`. The target population is then all who reached it.
    offset : float
        1 if the arm is part of its target population, and 0 if that is another arm or other people.
        ``nominal - offset`` is the fitted odds against passing the stage.
    outcome : ndarray
        The observed outcomes.
    prediction : ndarray
        The outcome model's predictions, in a study that has one. Each resample has its own.
    sample_weights : ndarray
        The study's sample weights, times any from ``among``, and times the fitted weights of any later stages.
        Multiply every sum over observations by them.
    size : float
        The size of the arm's target population, counting sample weights. The true weights sum to about this.
    data : DataFrame
        The arm's rows of the table, with numbers held as text turned into floats. Selecting a column that has missing
        values is an error.

    Examples
    --------
    >>> @cs.constraint
    ... def age_is_balanced(w, arm):
    ...     return [(arm.design("age").T * arm.sample_weights) @ w == arm.target("age")]
    >>> by_hand = study.bounds(cs.OddsRatio(2) & age_is_balanced)
    >>> built_in = study.bounds(cs.OddsRatio(2) & cs.EstimatingEquations("age"))
    >>> abs(by_hand.lower - built_in.lower) < 1e-6
    True
    """

    def __init__(self, view: View) -> None:
        self._view = view

    def __getattr__(self, name: str) -> NoReturn:
        public = [attribute for attribute in dir(Arm) if not attribute.startswith("_")]
        raise AttributeError(f"an arm has no {name!r}. {suggestion(name, public)}")

    def __len__(self) -> int:
        return len(data_of(self))

    def __repr__(self) -> str:
        return f"<Arm {data_of(self).group.label}: {len(self):,} observations>"

    @property
    def level(self) -> Hashable:
        return data_of(self).group.level

    @property
    def side(self) -> Side:
        self._view.reads.add("side")
        return self._view.side

    @property
    def stage(self) -> str:
        return data_of(self).stage.name.kind

    @property
    def offset(self) -> float:
        return data_of(self).stage.offset

    @property
    def nominal(self) -> Floats:
        self._view.reads.add("nominal")
        return _copy_for_a_user(data_of(self).nominal)

    @property
    def outcome(self) -> Floats:
        return data_of(self).outcome.copy()

    @property
    def prediction(self) -> Floats:
        data = data_of(self)
        if data.prediction is None or data.scale is not None:
            raise ModelError("arm.prediction needs a study with an outcome_model, and numbers as its coefficients.")
        return data.prediction[..., data.observations]

    @property
    def sample_weights(self) -> Floats:
        return _copy_for_a_user(data_of(self).sample_weights)

    @property
    def size(self) -> float:
        return float(known_target(data_of(self)).size)

    @property
    def data(self) -> pd.DataFrame:
        return GuardedFrame.part_of(data_of(self).sample.frame, data_of(self).observations)

    def odds_ratio(self, w: _Weights) -> _Weights:
        """The true odds against being in the arm over the fitted odds: ``(w - offset) / (nominal - offset)``."""
        odds = self.nominal - self.offset
        if not odds.all():
            raise ModelError(
                f"In {data_of(self).group.label}, {np.sum(odds == 0):,} nominal weights equal {self.offset:g}, so "
                "those observations have no odds ratio. Multiply the constraint through by nominal - offset, or use "
                "other weights."
            )
        return (w + np.full(len(odds), -self.offset)) / odds  # cvxpy is slower to negate and broadcast a scalar.

    def unseen_shares(self) -> Floats:
        """The share of those outside the arm that each observation represents: its sample weight times its fitted odds.

        They sum to 1. Times `odds_ratio`, they are the true shares.
        """
        shares = self.sample_weights * (self.nominal - self.offset)
        if not len(shares):
            raise ModelError(f"Here {data_of(self).group.label} has no observations, so there are no shares.")
        if shares.min() < 0 or not shares.any():
            raise ModelError(
                f"In {data_of(self).group.label}, nominal weights go down to {self.nominal.min():.3g}, so their excess "
                f"over {self.offset:g} is no share of anyone. Use a propensity model, or the ATT or ATC."
            )
        return shares / shares.sum()

    def design(self, terms: TermsLike | None = None) -> Floats:
        """The expanded terms for the arm's observations, with a constant first column unless the formula removes it.

        Parameters
        ----------
        terms : str or list, optional
            A formula or column names; by default the study's covariates. Levels, knots and centring come from the
            full sample, also in a resample.
        """
        data = data_of(self)
        design = data.sample.design(_terms_of(data, terms), needed=data.observations)
        return design.matrix[data.observations]

    def target(self, terms: TermsLike | None = None) -> Floats:
        """The total of each column of `design` over the arm's target population, with its sample weights."""
        data = data_of(self)
        target = known_target(data)
        design = design_of(data, terms)
        totals = target.totals(design.matrix)
        columns_read = {column for columns in design.sources for column in columns}
        if data.sample.outcome_columns and columns_read >= set(data.sample.outcome_columns):
            self._view.reads.add(f"{TARGET_OF_OUTCOME}{terms!r}")
        if np.isnan(totals).any():
            raise DataError(
                f"The terms {terms!r} read the outcome, which non-respondents lack, so they have no target."
            )
        return totals


def _copy_for_a_user(array: Floats) -> Floats:
    """A user's set may write to what it is given. Only the built-in sets see the arrays of a whole block."""
    return array.copy() if array.ndim == 1 else array


def view_of(arm: Arm) -> View:
    return arm._view  # noqa: SLF001


def data_of(arm: Arm) -> ArmData:
    return view_of(arm).data


def known_target(data: ArmData) -> TargetPopulation:
    if data.target.why_unknown:
        raise ModelError(
            f"{data.target.why_unknown}, so the target population of those observations is unknown, and a set that "
            "needs targets or arm.size cannot hold on them. Pick the observations by covariates, or use "
            "target='nominal'."
        )
    return data.target


def design_of(data: ArmData, terms: TermsLike | Terms | None, pretreatment: bool = False) -> Design:
    """A stage's own terms were checked when the study was built, and those of follow-up may read the treatment."""
    return data.sample.design(_terms_of(data, terms), pretreatment and terms is not None)


def _terms_of(data: ArmData, terms: TermsLike | Terms | None) -> Terms | None:
    """A set that names no terms has those of its stage."""
    return data.stage.terms if terms is None else Terms.of(terms)
