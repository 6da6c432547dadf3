"""The Charnes–Cooper transformation, for any convex set in conic form.

To maximise a ratio over the set ``b - A z in K``, put ``x = t * z`` with ``t >= 0``. A cone ``K`` is closed under
scaling, so the set becomes ``b t - A x in K``. That is exact for every cone and every auxiliary variable. The scale
``t`` is free to make the denominator a constant, and the ratio is then its numerator, which is linear in ``(x, t)``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.cvx.cones import Cones, ConicForm


@dataclass(frozen=True, eq=False)
class Affine:
    """The function ``slopes @ z + constant``."""

    slopes: Floats
    constant: float

    @property
    def homogenised(self) -> Floats:
        """Its slopes on ``(x, t)``, once it is multiplied by ``t``."""
        return np.append(self.slopes, self.constant)


def charnes_cooper(box: ConicForm, constraints: ConicForm, denominator: Affine, total: float) -> ConicForm:
    """The set over ``(x, t)`` on which the denominator equals ``total``. The constraints' rows come last."""
    width = len(denominator.slopes) + 1
    t_is_not_negative = last_variable_at_least(0.0, width)
    denominator_is_fixed = _equation(denominator.homogenised, total)
    return ConicForm.stacked(
        [homogenised(box), t_is_not_negative, denominator_is_fixed, homogenised(constraints)], width
    )


def homogenised(form: ConicForm) -> ConicForm:
    """From ``b - A z in K`` to ``b t - A x in K``."""
    b = sparse.csr_array(form.offset[:, None])
    return ConicForm(sparse.hstack([form.matrix, -b], format="csr"), np.zeros(len(form.offset)), form.cones)


def directions(box: ConicForm, constraints: ConicForm, denominator: Affine, total: float) -> ConicForm:
    """The same set at ``t = 0``, which holds the directions in which ``z`` can grow for ever."""
    parts = [_at_zero_scale(box), _equation(denominator.slopes, total), _at_zero_scale(constraints)]
    return ConicForm.stacked(parts, len(denominator.slopes))


def _at_zero_scale(form: ConicForm) -> ConicForm:
    """From ``b - A z in K`` to ``-A x in K``."""
    return ConicForm(form.matrix, np.zeros(len(form.offset)), form.cones)


def _equation(slopes: Floats, value: float) -> ConicForm:
    return ConicForm(sparse.csr_array(slopes[None]), np.array([value], float), [Cones("zero", 1)])


def last_variable_at_least(least: float, width: int) -> ConicForm:
    row = sparse.csr_array(([-1.0], [width - 1], [0, 1]), shape=(1, width))
    return ConicForm(row, np.array([0.0 - least]), [Cones("linear", 1)])
