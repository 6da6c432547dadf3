"""A step that an observation had to pass before its outcome could be seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxsens import arguments
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.data.terms import Terms
from cvxsens.errors import ModelError, argument

SELECTION = "selection"
TREATMENT = "treatment"
FOLLOW_UP = "follow-up"
OVERALL = "overall"
"""Not a step of its own, but the product of all the stages' weights."""
STAGES = (SELECTION, TREATMENT, FOLLOW_UP)


class StageName(NamedTuple):
    """The ``kind`` of a stage, and in a panel its ``period``, as in "t = 0"."""

    kind: str
    period: str = ""

    def __str__(self) -> str:
        return f"{self.kind} ({self.period})" if self.period else self.kind


PRODUCT = StageName(OVERALL)


@dataclass(frozen=True, eq=False)
class Stage:
    """Its inverse probability weights make those who passed it stand for all who ``reached`` it."""

    name: StageName
    reached: TargetPopulation
    """Its table is the one that the stage's terms and queries read."""
    terms: Terms | None
    """What the chance of passing is modelled on; None for that table's covariates."""
    offset: float
    """1 if those who passed are among those whom they stand for, and 0 if not."""
    find_fitted: Callable[[], Floats]
    """Gives `fitted`. Some models need no fitted weights, so nothing is fitted until they are read."""
    is_weighted: bool = True
    """False if those who passed stand only for themselves, so that every weight is known to be 1."""
    least_chance: float = 1.0
    """The least modelled chance of passing among those who reached it, where that is known without a further fit."""
    rows: Ints | None = None
    """The row in that table of each observation of the arm's source; None if that is its position in the sample.

    One whose outcome was known before this stage has -1, and the weight 1.
    """

    @cached_property
    def fitted(self) -> Floats:
        """The fitted weight of each observation of the arm's source. A block has a row for each resample."""
        return self.find_fitted()

    @cached_property
    def columns(self) -> Ints | slice:
        """The positions in the arm's source of the observations that went through it."""
        if self.rows is None or np.all(self.rows >= 0):
            return slice(None)
        return np.flatnonzero(self.rows >= 0)

    def part(self, columns: Ints) -> Stage:
        """The same stage, for the source's observations at these positions."""
        return replace(self, rows=self._rows_at(columns), find_fitted=lambda: np.take(self.fitted, columns, axis=-1))

    def among(self, is_kept: Bools) -> Stage:
        """The same stage, as reached by just those observations of the study that a mask keeps."""
        owners = self.reached.table.owners(self.reached.observations)
        return replace(self, reached=self.reached.narrowed(np.flatnonzero(is_kept[owners])))

    def in_resample(self, b: int, columns: Ints) -> Stage:
        return replace(
            self,
            reached=self.reached.in_resample(b),
            rows=self._rows_at(columns),
            find_fitted=lambda: self.fitted[b, columns],
        )

    def with_fitted(self, weights: Floats) -> Stage:
        return replace(self, find_fitted=lambda: weights)

    def _rows_at(self, columns: Ints) -> Ints | None:
        return None if self.rows is None else self.rows[columns]


def stages_of(sample: Sample) -> list[str]:
    """The kinds of stage that a study has, in order."""
    is_present = {
        SELECTION: sample.roles.selection is not None,
        TREATMENT: sample.has_several_arms,
        FOLLOW_UP: sample.has_follow_up,
    }
    return [kind for kind in STAGES if is_present[kind]]


def weighted_kinds(sample: Sample, group: Group) -> list[str]:
    """The kinds of stage at which an arm has weights."""
    return [kind for kind in stages_of(sample) if group.weighted or kind != TREATMENT]


def default_stage(sample: Sample) -> str:
    """The kind of stage that is meant where none is named."""
    if sample.roles.selection is not None and sample.roles.treatment is None:
        return SELECTION
    return TREATMENT


def chosen_stage(stage: object, sample: Sample) -> str:
    """The kind of stage that a method's ``stage`` argument names, which the study must have."""
    if stage is None:
        return default_stage(sample)
    kind = arguments.choice("stage", stage, STAGES)
    require_stage(kind, sample, f"stage={kind!r}")
    return kind


def require_stage(kind: str, sample: Sample, subject: str) -> None:
    if kind == OVERALL or kind in stages_of(sample):
        return
    remedy: str
    if kind == SELECTION:
        remedy = "Name the population to carry it to, with " + argument("target", python="among=Target(...)") + "."
    elif kind == TREATMENT:
        remedy = "It has no treatment, and every outcome is known."
    elif sample.roles.panel is not None:
        remedy = "No one in the panel is lost before their outcome is seen."
    elif sample.roles.treatment is None:
        remedy = "Its missing outcomes are the non-response, which is the stage 'treatment'."
    else:
        remedy = "To keep and weight those who dropped out, name what that depends on in " + argument("censoring") + "."
    raise ModelError(f"{subject} is about {kind}, and this study has no such stage. " + remedy)
