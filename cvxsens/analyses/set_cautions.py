"""What may be amiss with a model's sets, though they give an answer."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxsens.arms.stage import TREATMENT
from cvxsens.arms.view import TARGET_OF_OUTCOME
from cvxsens.arrays import Ints
from cvxsens.data.draws import Group
from cvxsens.endpoints.answer import Answer
from cvxsens.errors import listing
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.quantile_balancing import QuantileBalancing, overfitting
from cvxsens.models.scoped import ScopedSet, holding_in

_FEW_OBSERVATIONS = 5


@dataclass(frozen=True)
class _Caution:
    kind: Hashable
    """Two cautions of one kind say the same thing, perhaps of different values along a family."""
    text: str


def set_cautions(answers: Sequence[Answer]) -> list[str]:
    """The first caution of each kind. A sweep would otherwise repeat it for every value."""
    first_of_kind: dict[Hashable, str] = {}
    for answer in answers:
        for caution in _cautions(answer):
            first_of_kind.setdefault(caution.kind, caution.text)
    return [*_sets_on_no_observation(answers), *first_of_kind.values()]


def _sets_on_no_observation(answers: Sequence[Answer]) -> list[str]:
    """It is enough that a set holds somewhere in a table, as it may in only one of the subgroups."""
    is_used: dict[str, bool] = {}
    for answer in answers:
        for scoped in answer.sets:
            if not scoped.is_whole and not is_used.get(scoped.name):
                is_used[scoped.name] = bool(_subset_sizes(scoped, answer).any())
    return [
        f"{name} holds on no observation that this estimand weights, so it has no effect. Check its query."
        for name in is_used
        if not is_used[name]
    ]


def _subset_sizes(scoped: ScopedSet, answer: Answer) -> Ints:
    """The number of observations in each subset of a weighted arm on which the set holds."""
    arms = [answer.arms.one(group) for group in answer.arms.included]
    at_stages = [arm.at(stage) for arm in arms for stage in scoped.stages_in(arm)]
    return np.array([len(subset.data) for arm in at_stages for subset in scoped.subsets(arm)], int)


def _cautions(answer: Answer) -> Iterator[_Caution]:
    for scoped in answer.sets:
        yield from _about_scopes(scoped, answer)
    for group in answer.arms.included:
        yield from _about_arm(group, answer)
    for endpoint in answer.endpoints:
        yield from _about_program(endpoint.program)


def _about_scopes(scoped: ScopedSet, answer: Answer) -> Iterator[_Caution]:
    sample = answer.arms.sample
    code = scoped.arm_code(sample)
    if code is not None and not any(holding_in([scoped], sample, group) for group in answer.arms.included):
        yield _Caution(
            ("unweighted arm", scoped.number, code),
            f"{scoped.name} is confined to the level {sample.levels[code]!r}, which is not weighted in this "
            "estimand, so it has no effect. Leave it out, or put it on an arm that is.",
        )
    elif scoped.split_by and _may_pin_weights(scoped, answer):
        yield _Caution(
            ("small levels", scoped.number),
            f"Under {scoped.name}, most observations are in levels with fewer than {_FEW_OBSERVATIONS} observations "
            "of their arm. A set on so few observations can pin their weights, and the bounds are then far too "
            "narrow. Merge the levels.",
        )


def _may_pin_weights(scoped: ScopedSet, answer: Answer) -> bool:
    """Whether most observations are in small subsets, under more than box constraints."""
    sizes = _subset_sizes(scoped, answer)
    n_in_small_subsets = sizes[sizes < _FEW_OBSERVATIONS].sum()
    if n_in_small_subsets <= sizes.sum() / 2:
        return False
    return any(_is_more_than_a_box(scoped, endpoint.program) for endpoint in answer.endpoints)


def _is_more_than_a_box(scoped: ScopedSet, program: ArmsProgram) -> bool:
    return scoped in program.general_sets or any(key.number == scoped.number for key in program.region.dense.keys)


def _about_arm(group: Group, answer: Answer) -> Iterator[_Caution]:
    arms = answer.arms
    sets = holding_in(answer.sets, arms.sample, group)
    if answer.used_nominal and any(scoped.ratios and scoped.stage_kind(arms.sample) == TREATMENT for scoped in sets):
        stages = [stage for stage in arms.one(group).stages if stage.name.kind == TREATMENT]
        n_negative = sum(np.count_nonzero(stage.fitted < group.offset - 1e-9) for stage in stages)
        if n_negative:
            yield _Caution(
                ("negative odds", group.code),
                f"In {group.label}, {n_negative:,} nominal weights are below {group.offset:g}, so they imply "
                "negative odds, and no propensity gives them. The odds ratio's limits swap there: read its gamma "
                "as a limit on the weights, or use a propensity model or the risk-ratio model.",
            )
    for scoped in sets:
        if isinstance(scoped.set, QuantileBalancing):
            whole = arms.one(group).find_whole_arm()
            for stage in scoped.stages_in(whole):
                text = overfitting(scoped.set, whole.at(stage))
                if text:
                    yield _Caution(("overfitting", scoped.number), text)


def _about_program(program: ArmsProgram) -> Iterator[_Caution]:
    for read in sorted(program.reads):
        if read.startswith(TARGET_OF_OUTCOME):
            yield _Caution(
                read,
                f"A set takes {read}, which reads the outcome. Observations in other arms show their outcome under "
                "another treatment, so matching that total assumes that there is no effect.",
            )
    region = program.region
    if region.linear and region.orthogonal.is_ambiguous:
        names = dict.fromkeys(program.sets[key.number].name for key in region.dense.keys)
        yield _Caution(
            "collinear",
            f"The linear constraints of {listing(names)} are so nearly collinear that some cannot be told from "
            "rounding error. Those were left out, so the bounds may be too wide. Centre and scale each column before "
            "you take its powers.",
        )
