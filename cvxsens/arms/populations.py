"""For whom an effect is estimated: a weight for each observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.cvx.portable import Portable
from cvxsens.data.draws import Group
from cvxsens.data.operators import Value
from cvxsens.data.query import Query
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, argument
from cvxsens.nuisance.weighting import Nominal


@dataclass(frozen=True, eq=False)
class Population:
    """The observations that are ``kept``, weighted by the ``tilt`` of their scores. None means all, evenly.

    ``tilt`` gives a weight for each resample and observation. ``variables`` are those that its query reads.
    """

    words: str = ""
    kept: Bools | None = None
    tilt: Callable[[Nominal], Floats] | None = None
    variables: tuple[tuple[str, Portable[Value]], ...] = ()

    @property
    def suffix(self) -> str:
        """To follow an estimand's words."""
        return f" in {self.words}" if self.words else ""

    def members(self, observations: Ints) -> Ints:
        return observations if self.kept is None else observations[self.kept[observations]]

    def lacks(self, group: Group) -> bool:
        """Whether it has none of an arm's observations, or none of its target population."""
        in_arm = self.members(group.observations)
        in_target = self.members(np.flatnonzero(group.in_target))
        return len(in_arm) == 0 or len(in_target) == 0

    def narrowed(self, kept: Bools, words: str) -> Population:
        """Its observations that are also ``kept``, which the ``words`` describe."""
        if self.kept is not None:
            kept = kept & self.kept
        start = f"{self.words}," if self.words else "the observations"
        return replace(self, words=f"{start} {words}", kept=kept)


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


def _overlap_weights(nominal: Nominal) -> Floats:
    assert nominal.find_scores is not None
    scores = nominal.find_scores()
    if scores.shape[1] == 2:
        return scores[:, 0] * scores[:, 1]
    return 1 / np.sum(1 / np.maximum(scores, 1e-300), axis=1)


def _trimming_weights(alpha: float, nominal: Nominal) -> Floats:
    assert nominal.find_scores is not None
    scores = nominal.find_scores() if nominal.unclipped is None else nominal.unclipped
    least_kept = alpha * (1 - 1e-6)  # In floating point, 1 - 0.9 is below 0.1.
    return (scores.min(axis=1) >= least_kept).astype(float)


def checked_among(among: object, is_overlap: bool) -> tuple[Query | None, ByScore | None]:
    """A query and a population by score, either of which may be missing. ``is_overlap`` adds `Overlap`."""
    if among is None:
        among = ()
    parts = among if isinstance(among, tuple) else (among,)
    advice = (
        "It is a pandas query such as 'age >= 45', Overlap() or Trimmed(alpha). To pick observations by a mask, "
        "put it in the table and name it."
    )
    for part in parts:
        arguments.instance("among", part, str | ByScore, advice)
    queries = [Query.of(part, "among") for part in parts if isinstance(part, str)]
    by_score = {part for part in parts if isinstance(part, ByScore)}
    if is_overlap:
        by_score.add(Overlap())
    if len(queries) > 1 or len(by_score) > 1:
        both = argument("estimand", "ato") + " and " + argument("trim", python="Trimmed(alpha)")
        raise ModelError(
            argument("among", python="among")
            + " takes one query and one population by score. "
            + both
            + " both choose a population by its scores. Keep one of them.",
            argument="among",
        )
    return next(iter(queries), None), next(iter(by_score), None)


def population_of(query: Query | None, by_score: ByScore | None, sample: Sample) -> Population:
    """The population that the scores define, or else everyone, narrowed to those who meet any query."""
    population = _population_by_score(by_score)
    if query is None:
        return population
    columns = query.columns(sample.table)
    if not columns and query.text.strip().casefold() in ("overlap", "trimmed"):
        overlap = argument("overlap", python="among=Overlap()")
        trimmed = argument("trim", 0.1, python="among=Trimmed(0.1)")
        fault = argument("among", python="among") + f" reads {query.text!r} as a query on the columns."
        raise ModelError(fault + " Use " + overlap + " or " + trimmed + ".", argument="among")
    sample.require_pretreatment(columns, "among")
    narrowed = population.narrowed(query.rows(sample), f"where {sample.roles.labels(query.text)}")
    return replace(narrowed, variables=query.variables)


def _population_by_score(by_score: ByScore | None) -> Population:
    if isinstance(by_score, Overlap):
        return Population("the overlap population", tilt=_overlap_weights)
    if isinstance(by_score, Trimmed):
        words = f"the observations with every score at least {by_score.alpha:g}"
        return Population(words, tilt=partial(_trimming_weights, by_score.alpha))
    return Population()
