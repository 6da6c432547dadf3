"""What every way of making nominal weights has in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, singledispatch
from typing import cast

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.data.draws import Draws, Group
from cvxsens.data.labels import spaced
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError


@dataclass(eq=False)
class Nominal:
    """Nominal weights by arm code, with a row for each resample. The row of a failed resample is a placeholder.

    ``find_scores`` gives each observation's probability of each level, with shape (resamples, levels, observations),
    if the method models them.
    """

    weights: dict[int, Floats]
    failures: dict[int, CvxsensError] = field(default_factory=dict)
    separated: set[int] = field(default_factory=set)
    find_scores: Callable[[], Floats] | None = None
    cautions: list[str] = field(default_factory=list)
    everywhere: dict[int, Floats] = field(default_factory=dict)
    """From a method without scores: the weight that each observation of the full sample would have in each arm."""
    unclipped: Floats | None = None
    """What ``find_scores`` would give without clipping, if it clips."""

    @cached_property
    def scores(self) -> Floats | None:
        """The scores of the first resample, which for the full sample is the only one."""
        return None if self.find_scores is None else self.find_scores()[0]

    def full_scores(self) -> Floats:
        """The full sample's scores, for a method that models them. If its fit failed, this raises the error."""
        if self.failures:
            raise self.failures[0].with_traceback(None)
        return cast(Floats, self.scores)

    @classmethod
    def from_odds(
        cls,
        odds_against: Floats,
        groups: Sequence[Group],
        find_scores: Callable[[], Floats] | None = None,
        cautions: Sequence[str] = (),
    ) -> Nominal:
        """The weights from ``(1 - e) / e``, where ``e`` is each observation's probability of its own arm."""
        weights = {}
        for group in groups:
            weights[group.code] = np.take(odds_against, group.observations, axis=1) + group.offset
        return cls(weights, find_scores=find_scores, cautions=list(cautions))


class Weighting:
    """A way to make nominal weights. Each subclass registers its versions of the functions below.

    They are not methods because the subclasses are public, and every method would become part of the interface.
    """


WeightModel = Callable[[Draws], Nominal]
"""Fits the nominal weights to a block of resamples. It holds what they all start from, like the full sample's fit."""


@singledispatch
def weight_model(weighting: Weighting, sample: Sample, groups: Sequence[Group]) -> WeightModel:
    raise NotImplementedError


@singledispatch
def describe_weights(weighting: Weighting, sample: Sample) -> str:
    raise NotImplementedError


@singledispatch
def method_of_weights(weighting: Weighting, sample: Sample) -> str:
    """A sentence for a methods section. This one serves any model of the scores."""
    scores = "probabilities of response" if sample.roles.treatment is None else "propensity scores"
    model = re.sub(r"^[A-Z]\w*", lambda name: f"a {spaced(name[0])}", describe_weights(weighting, sample))
    return f"We used inverse probability weighting, with {scores} from {model}."


@singledispatch
def check_weights(weighting: Weighting, sample: Sample, groups: Sequence[Group]) -> None:
    """Refuse, before any fit, a study that the weighting cannot serve."""


def each_resample(draws: Draws, width: int, fit_one: Callable[[int], Floats]) -> tuple[Floats, dict[int, CvxsensError]]:
    """Stack one fit for each resample, with ones in place of those that fail, and collect their errors."""
    results = np.ones((len(draws), width))
    failures = {}
    for b in range(len(draws)):
        try:
            results[b] = fit_one(b)
        except CvxsensError as error:
            failures[b] = error
    return results, failures
