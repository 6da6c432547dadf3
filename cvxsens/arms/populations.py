"""For whom an effect is estimated: a weight for each observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxsens import arguments
from cvxsens.arms.transport import Target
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
    is_outside: Bools | None = None
    """If the population is not the study's own, which rows of the two tables stacked are in its table."""
    method: str = ""
    """How it is defined, as a sentence for a methods section."""

    @property
    def suffix(self) -> str:
        """To follow an estimand's words."""
        return f" in {self.words}" if self.words else ""

    def members(self, observations: Ints) -> Ints:
        return observations if self.kept is None else observations[self.kept[observations]]

    def target_of(self, group: Group) -> Bools:
        """Those for whom an arm stands."""
        is_member = group.in_target if self.is_outside is None else self.is_outside
        return is_member if self.kept is None else is_member & self.kept

    def lacks(self, group: Group) -> bool:
        """Whether it has none of an arm's observations, or none of its target population."""
        return len(self.members(group.observations)) == 0 or not self.target_of(group).any()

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


class Among(NamedTuple):
    """The parts of a study's ``among``, any of which may be missing."""

    query: Query | None
    by_score: ByScore | None
    target: Target | None


def checked_among(among: object, is_overlap: bool) -> Among:
    """``is_overlap`` adds `Overlap`."""
    if among is None:
        among = ()
    parts = among if isinstance(among, tuple) else (among,)
    advice = (
        "It is a pandas query such as 'age >= 45', Overlap(), Trimmed(alpha), or Target(table) for other people. To "
        "pick observations by a mask, put it in the table and name it."
    )
    for part in parts:
        arguments.instance("among", part, str | Query | ByScore | Target, advice)
    queries = [Query.of(part, "among") for part in parts if isinstance(part, str | Query)]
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
    targets = [part for part in parts if isinstance(part, Target)]
    if targets and len(targets) + len(by_score) > 1:
        raise ModelError(
            "A target is the whole population, so it goes with no other target, and with no population that the "
            "study's own propensity scores define. Keep one of them. To narrow the target, add a query.",
            argument="among",
        )
    return Among(next(iter(queries), None), next(iter(by_score), None), next(iter(targets), None))


def population_of(among: Among, sample: Sample) -> Population:
    """The target, the population that the scores define, or else everyone, narrowed to those who meet any query.

    With a target, the ``sample`` is the two tables stacked.
    """
    population = _population_by_score(among.by_score)
    if among.target is not None:
        population = Population("the target population", is_outside=sample.codes < 0)
    query = among.query
    if query is None:
        return population
    columns = query.columns(sample.table)
    if not columns and query.text.strip().casefold() in ("overlap", "trimmed"):
        overlap = argument("overlap", python="among=Overlap()")
        trimmed = argument("trim", 0.1, python="among=Trimmed(0.1)")
        fault = argument("among", python="among") + f" reads {query.text!r} as a query on the columns."
        raise ModelError(fault + " Use " + overlap + " or " + trimmed + ".", argument="among")
    sample.require_pretreatment(columns, "among")
    words = f"where {sample.roles.labels(query.text)}"
    if sample.roles.panel is not None:
        words += " in the first period"
    narrowed = population.narrowed(query.rows(sample), words)
    return replace(narrowed, variables=query.variables)


def _population_by_score(by_score: ByScore | None) -> Population:
    if isinstance(by_score, Overlap):
        method = "That population stresses those for whom every arm is likely (Li, Morgan and Zaslavsky, 2018)."
        return Population("the overlap population", tilt=_overlap_weights, method=method)
    if isinstance(by_score, Trimmed):
        words = f"the observations with every score at least {by_score.alpha:g}"
        method = "The observations were trimmed by their fitted propensity scores (Crump et al., 2009)."
        return Population(words, tilt=partial(_trimming_weights, by_score.alpha), method=method)
    return Population()
