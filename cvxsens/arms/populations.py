"""For whom an effect is estimated: a weight for each observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.data.query import Query
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, argument


@dataclass(frozen=True, eq=False)
class Population:
    """The observations that are ``kept``, weighted by the ``tilt`` of their scores. None means all, evenly.

    ``tilt`` gives a weight for each resample and observation. ``variables`` are those that its query reads.
    """

    words: str = ""
    kept: Bools | None = None
    tilt: Callable[[Any], Floats] | None = None
    variables: tuple[tuple[str, Any], ...] = ()

    @property
    def suffix(self) -> str:
        """To follow an estimand's words."""
        return f" in {self.words}" if self.words else ""

    def members(self, observations: Ints) -> Ints:
        return observations if self.kept is None else observations[self.kept[observations]]

    def lacks(self, group: Group) -> bool:
        """Whether it has none of an arm's observations, or none of its target population."""
        return not (len(self.members(group.observations)) and len(self.members(np.flatnonzero(group.in_target))))

    def narrowed(self, kept: Bools, words: str) -> Population:
        both = kept if self.kept is None else kept & self.kept
        return replace(self, words=f"{self.words}, {words}" if self.words else f"the observations {words}", kept=both)


@dataclass(frozen=True)
class Overlap:
    """The population in which either arm is likely: pass it as ``among`` (Li, Morgan and Zaslavsky, 2018).

    Each observation has the weight ``e * (1 - e)``, or ``1 / sum(1 / e_j)`` with more arms, so none has a large
    weight in its arm. The population is defined by the fitted score, not the true one.
    ``estimand="ato"`` is ``"ate"`` with this.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  covariates="sex + age + wt71", among=cs.Overlap())
    >>> round(study.estimate, 2)
    3.2
    """


@dataclass(frozen=True)
class Trimmed:
    """The observations with a score of at least ``alpha`` in every arm: pass it as ``among`` (Crump et al., 2009).

    Both edges are kept, and a `Propensity`'s scores are read before any ``clip``. The scores are fitted on all
    observations, and each resample trims by its own. The population is defined by the fitted
    score, not the true one.

    Parameters
    ----------
    alpha : float
        At least 0 and below 0.5. A common choice is 0.1.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  covariates="sex + age + wt71", among=cs.Trimmed(0.2))
    >>> round(study.estimate, 2)
    3.3
    """

    alpha: float

    def __post_init__(self) -> None:
        advice = "It is the least score that an observation may have in any arm, such as 0.1."
        arguments.settle(self, alpha=arguments.number("Trimmed's alpha", self.alpha, 0, 0.5, advice))


ByScore = Overlap | Trimmed
"""The populations that the fitted scores define."""


def _overlap_weights(nominal: Any) -> Floats:
    scores = nominal.find_scores()
    return scores[:, 0] * scores[:, 1] if scores.shape[1] == 2 else 1 / np.sum(1 / np.maximum(scores, 1e-300), axis=1)


def _trimming_weights(alpha: float, nominal: Any) -> Floats:
    scores = nominal.find_scores() if nominal.unclipped is None else nominal.unclipped
    return (scores.min(axis=1) >= alpha * (1 - 1e-6)).astype(float)  # 1 - 0.9 is below 0.1, but for rounding.


def checked_among(among: object, is_overlap: bool) -> tuple[Query | None, ByScore | None]:
    """A query and a population by score, either of which may be missing."""
    parts = list(among) if isinstance(among, tuple) else [] if among is None else [among]
    for part in parts:
        arguments.instance(
            "among",
            part,
            str | ByScore,
            "It is a pandas query such as 'age >= 45', Overlap() or Trimmed(alpha). To pick observations by a mask, "
            "put it in the table and name it.",
        )
    queries = [Query.of(part, "among") for part in parts if isinstance(part, str)]
    by_score = {part for part in [*parts, *[Overlap()] * is_overlap] if isinstance(part, ByScore)}
    if len(queries) > 1 or len(by_score) > 1:
        raise ModelError(
            argument("among", python="among")
            + " takes one query and one population by score. "
            + argument("estimand", "ato")
            + " and "
            + argument("trim", python="Trimmed(alpha)")
            + " both choose "
            "a population by its scores. Keep one of them.",
            argument="among",
        )
    return next(iter(queries), None), next(iter(by_score), None)


def population_of(query: Query | None, by_score: ByScore | None, sample: Sample) -> Population:
    population = Population() if by_score is None else Population("the overlap population", tilt=_overlap_weights)
    if isinstance(by_score, Trimmed):
        words = f"the observations with every score at least {by_score.alpha:g}"
        population = Population(words, tilt=partial(_trimming_weights, by_score.alpha))
    if query is None:
        return population
    if query.text.strip().casefold() in ("overlap", "trimmed") and not query.columns(sample.table):
        raise ModelError(
            argument("among", python="among")
            + f" reads {query.text!r} as a query on the columns. Use "
            + argument("overlap", python="among=Overlap()")
            + " or "
            + argument("trim", 0.1, python="among=Trimmed(0.1)")
            + ".",
            argument="among",
        )
    sample.require_pretreatment(query.columns(sample.table), "among")
    return replace(
        population.narrowed(query.rows(sample), f"where {sample.roles.labels(query.text)}"), variables=query.variables
    )
