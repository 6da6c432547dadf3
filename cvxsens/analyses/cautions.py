"""What may be amiss with an outcome, though it gives an answer: loss to follow-up, few events, impossible means."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import OutcomeMean
from cvxsens.arms.stage import FOLLOW_UP
from cvxsens.arrays import Floats
from cvxsens.endpoints.answer import Answer
from cvxsens.errors import OverlapWarning, argument, warn, warned

_FEW_EVENTS = 5
_LEAST_FOLLOW_UP = 0.05
_MOST_TIE_ERROR = 0.02


def warn_of_loss(arms: Sequence[ArmData]) -> list[str]:
    """Warn where the complete observations cannot represent those that were lost. Return the words for the summary."""
    models = {arm: arm.measure.loss.model for arm in arms if arm.measure.loss and arm.measure.loss.model}
    if not models:
        return []
    worst_arm = min(models, key=_least_chance_of_being_complete)
    model = models[worst_arm]
    least_chance = _least_chance_of_being_complete(worst_arm)
    remedy = " Merge levels, give " + argument("censoring") + " fewer terms, or restrict the population."
    cautions: list[str] = []
    if model.separating_terms:
        cautions.append(
            f"The model of loss to follow-up is separated on {model.separating_terms}, and the fit's limit was used. "
            "That is harmless for a group that is never lost, but nobody represents one that always is." + remedy
        )
    if least_chance < _LEAST_FOLLOW_UP:
        cautions.append(
            f"Poor follow-up in {worst_arm.group.label}: the chance of being complete falls to {least_chance:.2g}, "
            "so few observations or none represent those that were lost." + remedy
        )
    warned(cautions, OverlapWarning)
    if model.tie_error > _MOST_TIE_ERROR:
        about_ties = (
            "So many observations are censored at the very same times that the Cox model understates the loss, and the "
            "weights are too small. Break those ties, by adding a different tiny amount to each censored time."
        )
        cautions += warned([about_ties])
    return cautions


def _least_chance_of_being_complete(arm: ArmData) -> float:
    return next((stage.least_chance for stage in arm.stages if stage.name.kind == FOLLOW_UP), 1.0)


def few_events(arms: Arms) -> list[str]:
    """A caution for each arm in which one of two outcomes is rare, which is also a warning if it is absent.

    No weights and no resample can give an arm an outcome that it lacks, so its certainty is false.
    """
    measure = arms.measure
    # Any outcome has two values on two observations, which does not make them events.
    if measure.two_values is None or arms.sample.n == 2:
        return []
    if isinstance(measure, OutcomeMean) and len(arms.sample.outcome_values) != 2:
        return []
    cautions = []
    for group in arms.included:
        outcomes = measure.values[arms.population.members(group.with_outcome)]
        count, rarer_value = min((np.count_nonzero(outcomes == value), value) for value in measure.two_values)
        if count >= _FEW_EVENTS:
            continue
        few = f"only {count}" if count else "none"
        caution = (
            f"The outcome is {rarer_value:g} in {few} of the {len(outcomes):,} observations of "
            f"{group.label}. With so few events, bounds and intervals are too narrow to be trusted."
        )
        cautions.append(caution)
        if count == 0:
            warn(caution)
    return cautions


def impossible_means(answers: Sequence[Answer]) -> list[str]:
    for answer in answers:
        if answer.arms.coefficients is None and leaves_range(answer.arms, answer.means):
            return [
                "An arm's mean can lie outside the outcome's range here, as unstabilised or augmented estimates can."
            ]
    return []


def leaves_range(arms: Arms, means: Floats) -> bool:
    """Whether any finite mean lies outside the range of the outcome, by more than rounding error."""
    low = np.nanmin(arms.measure.values)
    high = np.nanmax(arms.measure.values)
    rounding = 1e-6 * (high - low) + 1e-14 * abs(high)
    finite = means[np.isfinite(means)]
    return bool(np.any(finite < low - rounding) or np.any(finite > high + rounding))
