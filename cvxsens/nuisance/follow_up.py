"""Each observation's chance of being followed up completely, given its arm and some terms."""

from __future__ import annotations

from functools import partial

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints, whitener
from cvxsens.data.design import Design
from cvxsens.data.draws import Draws
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError, DataError, argument, listing
from cvxsens.nuisance.cox import Cox
from cvxsens.nuisance.logit import BinaryLogit


class FollowUp:
    """A Cox model of the times at which observations were ``lost``; or with no ``times``, a logistic model.

    Each arm has its own baseline or intercept. Observations that were never at risk of being lost take no part, and
    have the chance 1: those of an arm with no loss, and those whose time ends before their arm's first loss.
    Any ``groups`` take the place of the arms.
    """

    def __init__(
        self, sample: Sample, design: Design, lost: Bools, times: Floats | None, groups: Ints | None = None
    ) -> None:
        if groups is None:
            groups = sample.codes
        at_risk = _ever_at_risk(groups, lost, times)
        self.design = design
        self.lost = lost
        self.refitted_to = partial(FollowUp, sample, lost=lost, times=times, groups=groups)
        """Takes another design to the same model with those terms."""
        self._at_risk = at_risk
        self._lost = lost[at_risk]
        self.separating_terms = ""
        self.tie_error = 0.0
        if len(at_risk) == 0:
            return

        codes = groups[at_risk]
        weights = sample.sample_weights[at_risk]
        arm_dummies = codes[:, None] == np.unique(codes)
        centred = _centred_within_arms(design.basis[at_risk], arm_dummies)
        whitening, _ = whitener(centred, weights)
        terms = centred @ whitening

        self._model: BinaryLogit | Cox
        if times is None:
            self._model = BinaryLogit(np.hstack([terms, arm_dummies]), ~self._lost, weights)
        else:
            self._model = Cox(terms, self._lost, times[at_risk], codes, weights)
            self.tie_error = self._model.tie_error()

        n_terms = terms.shape[1]
        fit = self._model.full
        if n_terms > 0 and fit.separated.any():
            drift = whitening @ fit.drift[0, :n_terms]
            self.separating_terms = listing(design.terms_along(drift))

    def chances(self, draws: Draws) -> tuple[Floats, dict[int, CvxsensError]]:
        """The chances by resample and observation, and an error for each resample whose fit failed.

        A lost observation has its chance of reaching the horizon.
        """
        chances = np.ones(draws.counts.shape)
        if len(self._at_risk) == 0:
            return chances, {}
        weights = np.take(draws.sample_weights, self._at_risk, axis=1) + 1e-200  # A resample may lack them all.
        coefficients, damped = self._model.refit(None if draws.is_full else weights)
        if isinstance(self._model, Cox):
            chances[:, self._at_risk] = self._model.chances(coefficients, weights)
        else:
            odds = self._model.odds_against(coefficients)
            chances[:, self._at_risk] = np.where(self._lost, odds, 1.0) / (1 + odds)
        failure = DataError(
            "The model of loss to follow-up did not converge. Give " + argument("censoring") + " fewer terms."
        )
        failed = [b for b, fit in damped.items() if not fit.converged]
        return np.maximum(chances, 1e-100), dict.fromkeys(failed, failure)


def _ever_at_risk(codes: Ints, lost: Bools, times: Floats | None) -> Ints:
    """The observations from each arm's first loss on, in order of arm and time. With no times, the lost come first."""
    # At a tied time the events come first, so they are not at risk.
    sort_keys = (~lost, codes) if times is None else (lost, times, codes)
    order = np.lexsort(sort_keys)
    codes_of_losses = np.where(lost[order], codes[order], -1)
    code_of_latest_loss = np.maximum.accumulate(codes_of_losses)
    return order[code_of_latest_loss == codes[order]]


def _centred_within_arms(basis: Floats, arm_dummies: Bools) -> Floats:
    arm_sizes = arm_dummies.sum(axis=0)
    arm_means = arm_dummies.T @ basis / arm_sizes[:, None]
    return basis - arm_dummies @ arm_means
