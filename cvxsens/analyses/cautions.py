"""What may be amiss with a model or an outcome, though it gives an answer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import OutcomeMean
from cvxsens.arms.view import TARGET_OF_OUTCOME
from cvxsens.arrays import Floats, Ints
from cvxsens.containers import grouped
from cvxsens.endpoints.answer import Answer
from cvxsens.errors import OverlapWarning, argument, listing, warn, warned
from cvxsens.models.quantile_balancing import QuantileBalancing, overfitting
from cvxsens.models.scoped import ScopedSet, holding_in
from cvxsens.results.report import notes_that_hold

_FEW_EVENTS = 5
_FEW_OBSERVATIONS = 5
_LEAST_FOLLOW_UP, _MOST_TIE_ERROR = 0.05, 0.02


def set_cautions(answers: Sequence[Answer]) -> list[str]:
    """Each kind once: a sweep would otherwise repeat it for every value."""
    by_kind = grouped(caution for answer in answers for caution in _cautions(answer))
    return [*_idle_sets(answers), *(texts[0] for texts in by_kind.values())]


def _idle_sets(answers: Sequence[Answer]) -> Iterator[str]:
    """A set that holds in one subgroup of a table is not idle, though the other subgroups have none of its members."""
    uses = grouped(
        (scoped.name, (scoped, answer)) for answer in answers for scoped in answer.sets if not scoped.is_whole
    )
    for name, its_uses in uses.items():
        if not any(_subset_sizes(scoped, answer).any() for scoped, answer in its_uses):
            yield f"{name} holds on no observation that this estimand weights, so it has no effect. Check its query."


def _subset_sizes(scoped: ScopedSet, answer: Answer) -> Ints:
    arms = [answer.arms.one(group) for group in answer.arms.weighted]
    return np.array([len(subset.data) for arm in arms for subset in scoped.subsets(arm)], int)


def _cautions(answer: Answer) -> Iterator[tuple[object, str]]:
    arms, weighted = answer.arms, answer.arms.weighted
    for each in answer.sets:
        if (code := each.arm_code(arms.sample)) is not None and all(group.code != code for group in weighted):
            yield (
                (each.number, code),
                f"{each.name} is confined to the level {arms.sample.levels[code]!r}, which is not weighted in this "
                "estimand, so it has no effect. Leave it out, or put it on an arm that is.",
            )
        elif each.split_by and (doubt := _of_scopes(each, answer)):
            yield ("scopes", each.number), doubt
    for group in weighted:
        if any(each.ratios for each in holding_in(answer.sets, arms.sample, group)) and answer.used_nominal:
            negative = int(np.sum(arms.one(group).nominal < group.offset - 1e-9))
            if negative:
                yield (
                    group.code,
                    f"In {group.label}, {negative:,} nominal weights are below {group.offset:g}, so they imply "
                    "negative odds, and no propensity gives them. The odds ratio's limits swap there: read its gamma "
                    "as a limit on the weights, or use a propensity model or RiskRatio.",
                )
        for each in holding_in(answer.sets, arms.sample, group):
            if isinstance(each.set, QuantileBalancing) and (caution := overfitting(each.set, arms.one(group))):
                yield ("overfitting", each.number), caution
    for program in (each.program for each in answer.endpoints):
        for read in sorted(each for each in program.reads if each.startswith(TARGET_OF_OUTCOME)):
            yield (
                read,
                f"A set takes {read}, which reads the outcome. Observations in other arms show their outcome under "
                "another treatment, so matching that total assumes that there is no effect.",
            )
        if program.region.linear and program.region.orthogonal.is_ambiguous:
            names = listing(dict.fromkeys(program.sets[key.number].name for key in program.region.dense.keys))
            yield (
                "collinear",
                f"The linear constraints of {names} are so nearly collinear that some cannot be told from rounding "
                "error. Those were left out, so the bounds may be too wide. Centre and scale each column before you "
                "take its powers.",
            )


def _of_scopes(scoped: ScopedSet, answer: Answer) -> str:
    sizes = _subset_sizes(scoped, answer)
    programs = [each.program for each in answer.endpoints]
    is_more_than_box = any(
        scoped in each.general_sets or scoped.number in [key.number for key in each.region.dense.keys]
        for each in programs
    )
    if sizes[sizes < _FEW_OBSERVATIONS].sum() > sizes.sum() / 2 and is_more_than_box:
        return (
            f"Under {scoped.name}, most observations are in levels with fewer than {_FEW_OBSERVATIONS} observations "
            "of their arm. A set on so few observations can pin their weights, and the bounds are then far too "
            "narrow. Merge the levels."
        )
    return ""


def warn_of_loss(arms: Sequence[ArmData]) -> list[str]:
    """Warn where the complete observations cannot represent those that were lost. Return the words for the summary."""
    modelled = [(arm, arm.measure.loss.model) for arm in arms if arm.measure.loss and arm.measure.loss.model]
    if not modelled:
        return []
    arm, model = min(modelled, key=lambda pair: pair[0].stages[-1].least_chance)
    least_chance = arm.stages[-1].least_chance
    remedy = " Merge levels, give " + argument("censoring") + " fewer terms, or restrict the population."
    cautions = notes_that_hold(
        (
            model.separating_terms,
            f"The model of loss to follow-up is separated on {model.separating_terms}, and the fit's limit was used. "
            "That is harmless for a group that is never lost, but nobody represents one that always is." + remedy,
        ),
        (
            least_chance < _LEAST_FOLLOW_UP,
            f"Poor follow-up in {arm.group.label}: the chance of being complete falls to {least_chance:.2g}, "
            "so few observations or none represent those that were lost." + remedy,
        ),
    )
    of_ties = (
        "So many observations are censored at the very same times that the Cox model understates the loss, and the "
        "weights are too small. Break those ties, by adding a different tiny amount to each censored time."
    )
    return warned(cautions, OverlapWarning) + warned([of_ties] if model.tie_error > _MOST_TIE_ERROR else [])


def few_events(arms: Arms) -> list[str]:
    """No weights and no resample can give an arm an outcome that it lacks, so its certainty is false."""
    sample, measure, cautions = arms.sample, arms.measure, []
    # Any outcome has two values on two observations, which does not make them events.
    if (
        measure.two_values is None
        or sample.n == 2
        or (isinstance(measure, OutcomeMean) and len(sample.outcome_values) != 2)
    ):
        return []
    for group in arms.included:
        values = measure.values[arms.population.members(group.with_outcome)]
        count, value = min((int(np.sum(values == value)), value) for value in measure.two_values)
        if count < _FEW_EVENTS:
            few = f"only {count}" if count else "none"
            cautions.append(
                f"The outcome is {value:g} in {few} of the {len(values):,} observations of "
                f"{group.label}. With so few events, bounds and intervals are too narrow to be trusted."
            )
            if not count:
                warn(cautions[-1])
    return cautions


def impossible_means(answers: Sequence[Answer]) -> list[str]:
    is_outside = any(leaves_range(each.arms, each.means) for each in answers if each.arms.coefficients is None)
    return [
        "An arm's mean can lie outside the outcome's range here, as unstabilised or augmented estimates can."
    ] * is_outside


def leaves_range(arms: Arms, means: Floats) -> bool:
    low, high = np.nanmin(arms.measure.values), np.nanmax(arms.measure.values)
    rounding = 1e-6 * (high - low) + 1e-14 * abs(high)
    return bool(np.any(np.isfinite(means) & ((means < low - rounding) | (means > high + rounding))))
