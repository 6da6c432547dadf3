"""The results of doubly sharp bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from cvxsens.results.sensitivity_value import SensitivityValue
from cvxsens.results.table import BoundsTable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SharpTable(BoundsTable):
    """Doubly sharp bounds and their Wald intervals, one row per gamma. `Study.doubly_sharp` makes it.

    It is a `BoundsTable` with no resamples: ``n_boot``, ``n_feasible`` and ``n_failed`` are 0, and ``replicates`` is
    empty. Its ``estimate`` is the cross-fitted augmented one.

    Attributes
    ----------
    folds, repeats : int
    seed : int
        The seed that repeats the folds, also when none was given.

    Examples
    --------
    >>> table = study.doubly_sharp([1, 1.5], seed=0)
    >>> bool((table.to_frame()["ci_lower"] < table.to_frame()["lower"]).all())
    True
    """

    folds: int
    repeats: int
    _search: Callable[[float | None, float | None], SensitivityValue]
    _scores: Callable[[float], pd.DataFrame]

    def scores(self, gamma: float) -> pd.DataFrame:
        """Each observation's ``lower`` and ``upper`` score, under the table's index.

        The bounds are their means, with any sample weights, over the observations that ``among`` keeps. With
        ``repeats``, the scores are averaged over the splits, and their means are only near the bounds.

        Regressing them on covariates, with any learner, estimates the bounds on the conditional average effect (the
        B-Learner of Oprescu et al., 2023). For the effect on the treated or the controls, that regression is multiplied
        by the conditional chance of being in that arm, over the arm's share.

        Parameters
        ----------
        gamma : float
            It need not be among the table's values.

        Examples
        --------
        >>> study.doubly_sharp([1.5], seed=0).scores(1.5).mean().round(1).tolist()
        [0.9, 5.8]
        """
        return self._scores(gamma)

    def sensitivity_value(self, *, null: float | None = None, margin: float | None = None) -> SensitivityValue:
        """The least gamma at which the bounds, and the interval, reach the null.

        It is found by root search on the table's folds and fits, and need not lie among the table's values. The
        bounds can narrow a little as gamma grows, so the search looks below a root before it trusts it.

        Parameters
        ----------
        null, margin : float, optional
            As in `Study.sensitivity_value`.

        Returns
        -------
        SensitivityValue

        Examples
        --------
        >>> result = study.doubly_sharp([1, 1.5], seed=0).sensitivity_value()
        >>> 1 < result.value < result.point_value
        True
        """
        return self._search(null, margin)
