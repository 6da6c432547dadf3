"""A randomised trial that only some join and some leave, each for a reason that is partly hidden."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from cvxsens import arguments
from cvxsens.arrays import Floats, Ints
from cvxsens.datasets._arguments import Seed, generator
from cvxsens.datasets._hidden_cause import HiddenCause
from cvxsens.datasets._simulation import Simulation, draw_binary, normal_quadrature

_MEAN_AGE = 60
_AGE_DEVIATION = 10
_SHARE_SEVERE = 0.4
_EFFECT_OF_FITNESS = 2.0


def _chance_joining(age: Floats, severe: Ints) -> Floats:
    return expit(-0.5 - 0.05 * (age - _MEAN_AGE) - 0.7 * severe)


def _chance_staying(age: Floats, severe: Ints, treated: Ints) -> Floats:
    return expit(2.2 - 0.02 * (age - _MEAN_AGE) - 0.6 * severe - 0.9 * treated)


def _effect_given_covariates(age: Floats, severe: Ints) -> Floats:
    return 4.0 - 0.1 * (age - _MEAN_AGE) - 1.5 * severe


def simulate_trial(
    n: int = 3000, *, follow_up_gamma: float = 2.0, selection_gamma: float = 1.5, seed: Seed = None
) -> Simulation[Mapping[str, float]]:
    """Simulate a population, of whom about a third join a randomised trial and a fifth of those drop out.

    The young and those with mild disease join more often, and gain more from the treatment. So do those with a high
    ``fitness``, which is hidden. The treated drop out more often, and so do those with a poor ``recovery``, a hidden
    part of the outcome. Each hidden cause multiplies the odds by its gamma where it is high, and divides them by it
    elsewhere.

    The terms ``"age + severe"`` give the right models of joining and of staying. `OddsRatio` is then true at the stage
    ``"selection"`` with ``selection_gamma``, and at ``"follow-up"`` with ``follow_up_gamma``.

    Parameters
    ----------
    n : int
        The number of people, in the trial or not.
    follow_up_gamma : float, default 2
        The strength of the hidden cause of dropout. With 1, outcomes are missing at random.
    selection_gamma : float, default 1.5
        The strength of the hidden cause of joining.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has ``age``, ``severe``, ``in_trial``, ``treated`` and ``score``. The last two are missing outside the
        trial, and the score also for those who dropped out. ``truth["trial"]`` is the average effect in those who join,
        and ``truth["target"]`` in those who do not. ``hidden`` has ``fitness``, ``recovery``, the potential outcomes
        ``score0`` and ``score1``, and the true chances of ``joining`` and of ``staying``.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> sample = datasets.simulate_trial(seed=0)
    >>> list(sample.data), round(sample.truth["trial"], 2), round(sample.truth["target"], 2)
    (['age', 'severe', 'in_trial', 'treated', 'score'], 4.27, 2.98)
    """
    n = arguments.whole_number("n", n, 1)
    follow_up_gamma = arguments.ratio("follow_up_gamma", follow_up_gamma)
    selection_gamma = arguments.ratio("selection_gamma", selection_gamma)
    rng = generator(seed)
    age = _MEAN_AGE + _AGE_DEVIATION * rng.standard_normal(n)
    severe = draw_binary(rng, np.full(n, _SHARE_SEVERE))
    fitness = rng.standard_normal(n)
    recovery = rng.standard_normal(n)

    joining = HiddenCause(_chance_joining(age, severe), selection_gamma).true_chance(fitness)
    in_trial = draw_binary(rng, joining)
    treated = rng.integers(2, size=n)
    staying = HiddenCause(_chance_staying(age, severe, treated), follow_up_gamma).true_chance(recovery)
    has_stayed = draw_binary(rng, staying)

    score0 = 50 - 0.1 * (age - _MEAN_AGE) - 3.0 * severe + 4.0 * recovery
    score1 = score0 + _effect_given_covariates(age, severe) + _EFFECT_OF_FITNESS * fitness
    score = np.where(treated == 1, score1, score0)

    data = pd.DataFrame({"age": age, "severe": severe, "in_trial": in_trial})
    data["treated"] = pd.Series(treated, dtype="Int64").where(in_trial == 1)
    data["score"] = pd.Series(score).where((in_trial == 1) & (has_stayed == 1))
    hidden = pd.DataFrame({"fitness": fitness, "recovery": recovery, "score0": score0, "score1": score1})
    hidden = hidden.assign(joining=joining, staying=np.where(in_trial == 1, staying, np.nan))
    return Simulation(data, _average_effects(selection_gamma), hidden)


def _average_effects(selection_gamma: float) -> dict[str, float]:
    """Those in the people who join and who do not, by quadrature over age."""
    nodes, weights = normal_quadrature()
    age = _MEAN_AGE + _AGE_DEVIATION * nodes[:, None]
    severe = np.array([0, 1])
    shares = np.outer(weights, [1 - _SHARE_SEVERE, _SHARE_SEVERE])
    joining = _chance_joining(age, severe)
    effect = _effect_given_covariates(age, severe)
    through_fitness = _EFFECT_OF_FITNESS * HiddenCause(joining, selection_gamma).covariance

    share_in_trial = np.sum(shares * joining)
    total_in_trial = np.sum(shares * (joining * effect + through_fitness))
    total_in_target = np.sum(shares * effect) - total_in_trial
    return {"trial": float(total_in_trial / share_in_trial), "target": float(total_in_target / (1 - share_in_trial))}
