"""Dense linear constraints, rewritten so that their units and any collinearity change nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import COLLINEAR, Floats, is_rank_ambiguous, is_rounding, orthonormaliser
from cvxsens.solve.constraints import LinearConstraints

_CONFLICT = 1e-8
"""How far a constraint that the equations imply may miss its limits, relative to the size of its terms."""


@dataclass(frozen=True, eq=False)
class OrthogonalConstraints:
    """``lower <= combined @ matrix <= upper`` for a batch of limits, where ``combined`` is ``sample_weights * w``.

    The first ``n_equations`` columns are orthogonal equations. The others are inequalities, orthogonal to those. All
    have mean square 1. ``transform`` takes multipliers of these constraints to multipliers of the stated ones.
    ``conflicts`` holds, for each program, a combination of stated constraints that no weights can meet, or zeros.
    ``is_ambiguous`` means that a constraint was taken to follow from the others, though it might not.
    """

    matrix: Floats
    lower: Floats
    upper: Floats
    n_equations: int
    transform: Floats
    conflicts: Floats
    is_ambiguous: bool = False

    @classmethod
    def of(cls, stated: LinearConstraints, size: Floats) -> OrthogonalConstraints:
        """``size`` is about what the combined weights sum to."""
        terms, lower, upper = stated.terms, stated.lower, stated.upper
        equal = stated.is_equation & terms.any(axis=0)  # One with no terms is judged exactly, as an inequality is.
        n, k = terms.shape
        if not k:
            return cls(terms, lower, upper, 0, np.zeros((0, 0)), lower)
        equations, centring = _centred(terms if equal.all() else terms[:, equal])
        spanning, dependent, singular = orthonormaliser(equations)
        basis, spanning, dependent = equations @ spanning, centring @ spanning, centring @ dependent
        totals = lower[:, equal] @ spanning

        ranged = terms[:, ~equal]
        shared = basis.T @ ranged / n
        rest = ranged - basis @ shared
        length, stated_length = np.sqrt(np.mean(rest**2, axis=0)), np.sqrt(np.einsum("nk,nk->k", terms, terms) / n)
        left = length / np.maximum(stated_length[~equal], 1e-300)
        implied = left <= COLLINEAR
        length = np.where(implied, 1.0, length)

        n_equations, n_dependent = spanning.shape[1], dependent.shape[1]
        transform = np.zeros((k, k))
        transform[equal] = np.hstack([spanning, dependent, -spanning @ shared / length])
        transform[~equal, n_equations + n_dependent :] = np.diag(1 / length)
        leftover = lower[:, equal] @ dependent
        low = np.hstack([totals, leftover, (lower[:, ~equal] - totals @ shared) / length])
        high = np.hstack([totals, leftover, (upper[:, ~equal] - totals @ shared) / length])

        # A constraint that the equations imply is zero by now, so its limits either hold zero or contradict them.
        vanished = np.concatenate([np.zeros(n_equations, bool), np.ones(n_dependent, bool), implied])
        scale = size[:, None] * (stated_length @ np.abs(transform[:, vanished]))
        missed = np.maximum(-high[:, vanished], 0.0) - np.maximum(low[:, vanished], 0.0)
        missed = np.where(np.abs(missed) > _CONFLICT * scale, missed / (scale + np.abs(missed) + 1e-300), 0.0)
        dropped = np.concatenate([singular[n_equations:], left[implied]])
        return cls(
            matrix=basis if implied.all() else np.hstack([basis, (rest / length)[:, ~implied]]),
            lower=low[:, ~vanished],
            upper=high[:, ~vanished],
            n_equations=n_equations,
            transform=transform[:, ~vanished],
            conflicts=missed @ transform[:, vanished].T,
            is_ambiguous=is_rank_ambiguous(singular[:n_equations], dropped),
        )

    def combination(self, vector: Floats) -> Floats | None:
        """The combination of the equations whose terms are this vector, if there is one: they fix its total."""
        basis = self.matrix[:, : self.n_equations]
        mix = vector @ basis / len(vector)
        return mix if len(mix) and np.abs(basis @ mix - vector).max() < 1e-5 * np.abs(vector).max() else None


def _centred(terms: Floats) -> tuple[Floats, Floats]:
    """The other columns less their means, if one is constant, and the matrix that does that.

    Powers of a year are all but collinear with the constant, and far less so once they are centred.
    """
    centring = np.eye(terms.shape[1])
    is_constant = is_rounding(np.ptp(terms, axis=0), np.abs(terms[0]))
    if len(constants := np.flatnonzero(is_constant & (terms[0] != 0))):
        first = constants[0]
        means = np.where(centring[first], 0.0, terms.mean(axis=0))
        centring[first] -= means / terms[0, first]
        terms = terms - means
        terms[:, constants[1:]] = 0.0
    return terms, centring
