"""The drift correction, a heuristic for constraints whose multipliers cannot be held out.

A program with many multipliers fits them to its sample's noise, so its bounds lie inside the population's by some bias
``B``. If ``B`` shrinks like ``1 / sqrt(n)``, a resample adds about ``d = (sqrt(2) - 1) * B``, and the percentile
interval carries ``B + d``. That is ``(2 + sqrt(2)) * d``, and ``d`` can be measured.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.intervals.replicates import Replicates
from cvxsens.nuisance.fits import models_scores
from cvxsens.results.interval import DRIFT

_FACTOR = 2 + np.sqrt(2)


class Drift(Correction):
    name = DRIFT

    def __init__(self, answer: Answer, endpoints: Sequence[Endpoint], left_over: Sequence[Endpoint]) -> None:
        is_fitted = models_scores(answer.arms.fits.recipe.weighting)
        endpoints = [each for each in endpoints if each in left_over or (is_fitted and _is_at_a_kink(each))]
        self._extent = answer.arms.extent
        self._endpoints = [(each.cells, each.sign * each.slopes, each.means[0]) for each in endpoints]

    def reason(self, places: Sequence[int]) -> str:
        applies = any(set(cells[0]) & set(places) for cells, _, _ in self._endpoints)
        return "some constraints follow the sample's noise in a way that cannot be held out" if applies else ""

    def after_resamples(self, replicates: Replicates) -> None:
        for (places, sides), outwards, full in self._endpoints:
            with np.errstate(invalid="ignore"):
                plain = replicates.means[:, places, sides] @ outwards
                corrected = replicates.corrected[:, places, sides] @ outwards
                known = plain[np.isfinite(plain)]
                drift = max(full @ outwards - known.mean(), 0.0) if len(known) else 0.0
                further = np.fmax(plain + _FACTOR * drift - corrected, 0.0)
            # Where arms are tied together, one takes the whole difference.
            first = np.flatnonzero(outwards)[0]
            means = replicates.corrected[:, places[first], sides[first]]
            means += further / outwards[first]
            if len(places) == 1:
                np.clip(means, *self._extent, out=means)


def _is_at_a_kink(endpoint: Endpoint) -> bool:
    """Whether an arm's scores lie, in root mean square, within two standard errors of a kink in a set's limits.

    The limits are convex in the score there, so its noise narrows them on average.
    """
    kinks = [kink for each in endpoint.program.sets.values() if (kink := each.kink) and kink > 1]
    for arm, kink in itertools.product(endpoint.program.arms, kinks):
        error = np.sqrt(arm.sample.covariates.basis.shape[1] * (1 - 1 / kink) / len(arm))  # Of a score's logarithm.
        if np.mean(np.log((arm.nominal + 1 - arm.stage.offset) / kink) ** 2) < (2 * error) ** 2:
            return endpoint.slopes.any().item()
    return False
