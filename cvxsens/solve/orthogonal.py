"""Dense linear constraints, rewritten so that their units and any collinearity change nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import COLLINEAR, Bools, Floats, is_rank_ambiguous, is_rounding, orthonormaliser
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
        terms = stated.terms
        n, k = terms.shape
        if not k:
            return cls(terms, stated.lower, stated.upper, 0, np.zeros((0, 0)), conflicts=stated.lower)
        is_equation = stated.is_equation & terms.any(axis=0)  # One with no terms is judged exactly, like an inequality.
        term_sizes = np.sqrt(np.einsum("nk,nk->k", terms, terms) / n)
        equations = _Equations.of(terms if is_equation.all() else terms[:, is_equation])
        inequalities = _Inequalities.of(terms[:, ~is_equation], term_sizes[~is_equation], equations.basis)

        # The new constraints are the independent equations, the dependent ones, and then the inequalities.
        n_equations = equations.spanning.shape[1]
        n_stated_equations = int(is_equation.sum())
        transform = np.zeros((k, k))
        less_fit = -equations.spanning @ inequalities.coefficients / inequalities.scales
        transform[is_equation] = np.hstack([equations.spanning, equations.dependent, less_fit])
        transform[~is_equation, n_stated_equations:] = np.diag(1 / inequalities.scales)

        stated_totals = stated.lower[:, is_equation]
        totals = stated_totals @ equations.spanning
        dependent_totals = stated_totals @ equations.dependent
        lower = np.hstack([totals, dependent_totals, inequalities.limits(stated.lower[:, ~is_equation], totals)])
        upper = np.hstack([totals, dependent_totals, inequalities.limits(stated.upper[:, ~is_equation], totals)])

        # A constraint that the equations imply is zero by now, so its limits either hold zero or contradict them.
        is_dependent = np.arange(n_stated_equations) >= n_equations
        is_implied = np.concatenate([is_dependent, inequalities.is_implied])
        implied = transform[:, is_implied]
        implied_sizes = size[:, None] * (term_sizes @ np.abs(implied))
        misses = _relative_misses(lower[:, is_implied], upper[:, is_implied], implied_sizes)

        matrix = equations.basis
        if not inequalities.is_implied.all():
            matrix = np.hstack([matrix, inequalities.terms[:, ~inequalities.is_implied]])
        kept_singular, dropped_singular = np.split(equations.singular_values, [n_equations])
        dropped = np.concatenate([dropped_singular, inequalities.relative_residuals[inequalities.is_implied]])
        return cls(
            matrix=matrix,
            lower=lower[:, ~is_implied],
            upper=upper[:, ~is_implied],
            n_equations=n_equations,
            transform=transform[:, ~is_implied],
            conflicts=misses @ implied.T,
            is_ambiguous=is_rank_ambiguous(kept_singular, dropped),
        )

    def combination(self, vector: Floats) -> Floats | None:
        """The combination of the equations whose terms are this vector, if there is one: they fix its total."""
        if not self.n_equations:
            return None
        basis = self.matrix[:, : self.n_equations]
        coefficients = vector @ basis / len(vector)
        residual = np.abs(basis @ coefficients - vector).max()
        return coefficients if residual < 1e-5 * np.abs(vector).max() else None


@dataclass(frozen=True, eq=False)
class _Equations:
    """``terms @ spanning`` is the orthogonal ``basis``, and ``terms @ dependent`` is zero."""

    basis: Floats
    spanning: Floats
    dependent: Floats
    singular_values: Floats

    @classmethod
    def of(cls, terms: Floats) -> _Equations:
        centred, centring = _centred(terms)
        spanning, dependent, singular_values = orthonormaliser(centred)
        return cls(centred @ spanning, centring @ spanning, centring @ dependent, singular_values)


@dataclass(frozen=True, eq=False)
class _Inequalities:
    """The stated terms are ``basis @ coefficients + terms * scales``: a regression on the equations' basis."""

    terms: Floats
    coefficients: Floats
    scales: Floats
    relative_residuals: Floats
    """The size of each residual beside that of its stated terms."""
    is_implied: Bools

    @classmethod
    def of(cls, stated: Floats, stated_sizes: Floats, basis: Floats) -> _Inequalities:
        coefficients = basis.T @ stated / len(stated)
        residuals = stated - basis @ coefficients
        residual_sizes = np.sqrt(np.mean(residuals**2, axis=0))
        relative_residuals = residual_sizes / np.maximum(stated_sizes, 1e-300)
        is_implied = relative_residuals <= COLLINEAR
        scales = np.where(is_implied, 1.0, residual_sizes)
        return cls(residuals / scales, coefficients, scales, relative_residuals, is_implied)

    def limits(self, stated_limits: Floats, equation_totals: Floats) -> Floats:
        return (stated_limits - equation_totals @ self.coefficients) / self.scales


def _relative_misses(lower: Floats, upper: Floats, sizes: Floats) -> Floats:
    """How far zero lies above (positive) or below (negative) its limits, between -1 and 1. A negligible miss is 0."""
    misses = np.maximum(-upper, 0.0) - np.maximum(lower, 0.0)
    distances = np.abs(misses)
    return np.where(distances > _CONFLICT * sizes, misses / (sizes + distances + 1e-300), 0.0)


def _centred(terms: Floats) -> tuple[Floats, Floats]:
    """The other columns less their means, if one is constant, and the matrix that does that.

    Powers of a year are all but collinear with the constant, and far less so once they are centred.
    """
    centring = np.eye(terms.shape[1])
    is_constant = is_rounding(np.ptp(terms, axis=0), np.abs(terms[0]))
    constants = np.flatnonzero(is_constant & (terms[0] != 0))
    if not len(constants):
        return terms, centring
    intercept = constants[0]
    means = terms.mean(axis=0)
    means[intercept] = 0.0
    centring[intercept] -= means / terms[0, intercept]
    centred = terms - means
    centred[:, constants[1:]] = 0.0
    return centred, centring
