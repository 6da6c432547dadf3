"""A made-up household survey, of the size and shape of the one in section 6 of Basit, Latif and Wahed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from cvxsens import arguments
from cvxsens.arrays import Floats
from cvxsens.datasets._arguments import Seed, generator
from cvxsens.datasets._simulation import PairEffects, Simulation, by_level, draw_levels, pair_effects


@dataclass(frozen=True, eq=False)
class _Factor:
    """A discrete covariate: its values, their shares, and what each adds to the two linear predictors."""

    values: np.ndarray
    shares: Floats
    on_schooling: Floats
    on_log_children: Floats

    @classmethod
    def centred(
        cls, values: ArrayLike, *, frequencies: ArrayLike, on_schooling: ArrayLike, on_log_children: ArrayLike
    ) -> _Factor:
        """The factor whose effects are shifted to have a mean of 0 in the population."""
        shares = np.asarray(frequencies, dtype=float)
        shares = shares / shares.sum()

        def minus_mean(effects: ArrayLike) -> Floats:
            effects = np.asarray(effects)
            return effects - shares @ effects

        return cls(np.asarray(values), shares, minus_mean(on_schooling), minus_mean(on_log_children))


_DISTRICTS = np.arange(1, 65)
_AGES = np.arange(13, 31)
_FACTORS = {
    # Sines give each district an irregular effect that is the same in every sample.
    "district": _Factor.centred(
        [f"D{number:02}" for number in _DISTRICTS],
        frequencies=3 + np.cos(5 * _DISTRICTS),
        on_schooling=0.3 * np.sin(_DISTRICTS),
        on_log_children=0.08 * np.sin(3 * _DISTRICTS) - 0.05 * np.sin(_DISTRICTS),
    ),
    "urban": _Factor.centred([0, 1], frequencies=[4, 1], on_schooling=[0, 0.3], on_log_children=[0, -0.08]),
    "muslim": _Factor.centred([0, 1], frequencies=[1, 9], on_schooling=[0, -0.2], on_log_children=[0, 0.12]),
    "age_at_marriage": _Factor.centred(
        _AGES,
        frequencies=(_AGES - 12) ** 2 * np.exp(-(_AGES - 12) / 1.8),
        on_schooling=0.1 * _AGES,
        on_log_children=-0.03 * _AGES,
    ),
    "wealth": _Factor.centred(
        [1, 2, 3, 4, 5],
        frequencies=np.ones(5),
        on_schooling=0.3 * np.arange(5),
        on_log_children=-0.03 * np.arange(5),
    ),
    "head_education": _Factor.centred(
        [1, 2, 3, 4],
        frequencies=[35, 28, 25, 12],
        on_schooling=0.4 * np.arange(4),
        on_log_children=-0.03 * np.arange(4),
    ),
}
_AS_DUMMIES = ("wealth", "head_education")
_STOPPING_LOGITS = np.array([-1.5, -0.7, 1.5])
_TYPICAL_CHILDREN = np.array([3.2, 2.7, 2.0, 1.3])


def simulate_survey(n: int = 53_481, *, seed: Seed = None) -> Simulation[PairEffects]:
    """Simulate a large survey of women's education and number of children. No observation describes a real person.

    The table has the shape of the Bangladesh survey that Basit, Latif and Wahed analyse in their section 6. Every
    coefficient is made up, so the results say nothing about Bangladesh. Education follows a continuation-ratio model
    in the covariates, the outcome is Poisson, and nothing hidden confounds the two.

    Parameters
    ----------
    n : int
        The number of observations.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has the treatment ``education`` (1 none, 2 primary, 3 secondary, 4 higher), the outcome ``children``,
        ``district`` (``"D01"`` to ``"D64"``) and ten numeric covariates: ``urban``, ``muslim``, ``age_at_marriage``,
        the dummies ``wealth2`` to ``wealth5`` for the household's fifth of wealth, and ``head_education2`` to
        ``head_education4`` for the education of its head. ``truth`` maps each pair of levels, such as ``(1, 4)``, to
        the first one's mean outcome minus the second's. ``hidden`` has the potential outcomes ``children1`` to
        ``children4``, and ``propensity1`` to ``propensity4``.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> survey = datasets.simulate_survey(5000, seed=0)
    >>> survey.data.shape, survey.data["district"].nunique(), round(survey.truth[1, 4], 1)
    ((5000, 13), 64, 1.9)
    """
    n = arguments.whole_number("n", n, 1)
    rng = generator(seed)
    covariates: dict[str, np.ndarray] = {}
    schooling = np.zeros(n)
    log_children = np.zeros(n)
    for name, factor in _FACTORS.items():
        drawn = rng.choice(len(factor.values), size=n, p=factor.shares)
        schooling += factor.on_schooling[drawn]
        log_children += factor.on_log_children[drawn]
        column = factor.values[drawn]
        if name in _AS_DUMMIES:
            for value in factor.values[1:]:
                covariates[f"{name}{value}"] = (column == value).astype(np.int64)
        else:
            covariates[name] = column

    propensity = _continuation_ratio(schooling)
    arm = draw_levels(rng, propensity)
    expected_children = np.outer(np.exp(log_children), _TYPICAL_CHILDREN)
    potential = rng.poisson(expected_children)
    children = potential[np.arange(n), arm]

    data = pd.DataFrame({**covariates, "education": arm + 1, "children": children})
    hidden = pd.DataFrame(by_level("children", potential) | by_level("propensity", propensity))
    return Simulation(data, pair_effects(_mean_children()), hidden)


def _continuation_ratio(schooling: Floats) -> Floats:
    """The chance of each level of education, which is that of reaching it and then stopping there."""
    certain = np.ones(len(schooling))
    stops = expit(_STOPPING_LOGITS - schooling[:, None])
    goes_beyond = np.cumprod(1 - stops, axis=1)
    reaches = np.column_stack([certain, goes_beyond])
    return reaches * np.column_stack([stops, certain])


def _mean_children() -> Floats:
    """The population's mean potential outcome at each level of education."""
    # The covariates are independent, so the mean of their joint multiplier is the product of each one's mean.
    mean_multipliers = [factor.shares @ np.exp(factor.on_log_children) for factor in _FACTORS.values()]
    return np.prod(mean_multipliers) * _TYPICAL_CHILDREN
