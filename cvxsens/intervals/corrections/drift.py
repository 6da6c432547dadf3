"""The drift correction, a heuristic for constraints whose multipliers cannot be held out.

A program with many multipliers fits them to its sample's noise, so its bounds lie inside the population's by some bias
``B``. If ``B`` shrinks like ``1 / sqrt(n)``, a resample adds about ``d = (sqrt(2) - 1) * B``, and the percentile
interval carries ``B + d``. That is ``(2 + sqrt(2)) * d``, and ``d`` can be measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import design_of
from cvxsens.arrays import Floats
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.intervals.replicates import Replicates
from cvxsens.nuisance.fits import models_scores
from cvxsens.results.interval import DRIFT

_FACTOR = 2 + np.sqrt(2)


@dataclass(frozen=True, eq=False)
class _Drifting:
    """An endpoint whose replicates may drift inwards. Its arms' means are at ``places`` and ``sides``."""

    places: list[int]
    sides: list[int]
    outwards: Floats
    """The rate at which the endpoint moves outwards with each of those means."""
    in_full_sample: float

    @classmethod
    def of(cls, endpoint: Endpoint) -> _Drifting:
        places, sides = endpoint.cells
        outwards = endpoint.sign * endpoint.slopes
        return cls(places, sides, outwards, endpoint.means[0] @ outwards)

    def position(self, means: Floats) -> Floats:
        """How far out the endpoint lies in each resample."""
        return means[:, self.places, self.sides] @ self.outwards


class Drift(Correction):
    name = DRIFT
    method = f"by a heuristic drift correction, {_FACTOR:.2f} times the bootstrap estimate of each bound's inward bias"

    def __init__(self, answer: Answer, endpoints: Sequence[Endpoint], left_over: Sequence[Endpoint]) -> None:
        """``left_over`` has the endpoints with constraints whose multipliers were not held out."""
        has_fitted_scores = models_scores(answer.arms.fits.recipe.weighting)
        self._extent = answer.arms.extent
        self._drifting = [
            _Drifting.of(endpoint)
            for endpoint in endpoints
            if endpoint in left_over or (has_fitted_scores and _is_at_a_kink(endpoint))
        ]

    def reason(self, places: Sequence[int]) -> str:
        if any(set(endpoint.places) & set(places) for endpoint in self._drifting):
            return "some constraints follow the sample's noise in a way that cannot be held out"
        return ""

    @np.errstate(invalid="ignore")
    def after_resamples(self, replicates: Replicates) -> None:
        for endpoint in self._drifting:
            plain = endpoint.position(replicates.means)
            finite = plain[np.isfinite(plain)]
            drift = max(endpoint.in_full_sample - finite.mean(), 0.0) if len(finite) else 0.0
            shortfall = np.fmax(plain + _FACTOR * drift - endpoint.position(replicates.corrected), 0.0)
            # Where arms are tied together, one takes the whole difference.
            first = np.flatnonzero(endpoint.outwards)[0]
            means = replicates.corrected[:, endpoint.places[first], endpoint.sides[first]]
            means += shortfall / endpoint.outwards[first]
            if len(endpoint.places) == 1:
                np.clip(means, *self._extent, out=means)


def _is_at_a_kink(endpoint: Endpoint) -> bool:
    """Whether an arm's scores lie near a kink in a set's limits.

    The limits are convex in the score there, so its noise narrows them on average.
    """
    program = endpoint.program
    kinks = {scoped: scoped.kink for scoped in program.sets.values() if scoped.kink and scoped.kink > 1}
    return bool(endpoint.slopes.any()) and any(
        _is_near(arm.at(stage), kink)
        for arm in program.arms
        for scoped, kink in kinks.items()
        for stage in scoped.stages_in(arm)
    )


def _is_near(arm: ArmData, inverse_score: float) -> bool:
    """Whether the logarithms of the arm's scores lie within two standard errors of one, in root mean square."""
    if not len(arm):
        return False
    n_terms = design_of(arm, None).basis.shape[1]
    variance = n_terms * (1 - 1 / inverse_score) / len(arm)
    inverse_scores = arm.nominal + 1 - arm.stage.offset
    return bool(np.mean(np.log(inverse_scores / inverse_score) ** 2) < 4 * variance)
