"""Unpenalised logistic regression, with two classes or more."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.nuisance.likelihood import LARGEST_EXPONENT, Likelihood

_MOST_PRODUCTS = 2_000_000


class Logit(Likelihood):
    """What the binary and the multinomial model share.

    With ``X`` the basis, block ``(i, j)`` of the Hessian is ``X' diag(weights * curvature(i, j)) X``.
    """

    @abstractmethod
    def _curvature(self, fitted: Floats, i: int, j: int) -> Floats:
        """The second derivative of each observation's loss in the linear predictors ``i`` and ``j``."""

    @abstractmethod
    def _odds_against(self, fitted: Floats) -> Floats: ...

    @abstractmethod
    def probabilities(self, coefficients: Floats, basis: Floats) -> Floats:
        """The probabilities that one fit predicts at the rows of any ``basis``, with a row for each class."""

    def odds_against(self, coefficients: Floats) -> Floats:
        """``(1 - e) / e`` for each row of coefficients, where ``e`` is an observation's probability of its class."""
        return self._odds_against(self._fitted(coefficients))

    def __getstate__(self) -> dict[str, object]:
        """Leave out the large arrays that a worker can compute again."""
        state = self.__dict__.copy()
        state.pop("_column_products", None)
        state.pop("_single_precision_basis", None)
        return state

    @cached_property
    def _single_precision_basis(self) -> Floats:
        return self.basis.astype(np.float32)

    def _basis_like(self, array: Floats) -> Floats:
        """The basis, in the precision of an array."""
        return self._single_precision_basis if array.dtype == np.float32 else self.basis

    def _loss(self, coefficients: Floats, weights: Floats) -> tuple[float, Floats]:
        fitted = self._fitted(coefficients[None])
        losses = np.log1p(self._odds_against(fitted)[0])
        return float(weights @ losses), fitted

    def _hessian(self, fitted: Floats, weights: Floats) -> Floats:
        def block(i: int, j: int) -> Floats:
            curvature = weights * self._curvature(fitted, i, j)[0]
            return (self.basis.T * curvature) @ self.basis

        return self._from_blocks(block)

    @property
    def _has_cheap_hessians(self) -> bool:
        n, k = self.basis.shape
        return n * k * (k + 1) // 2 <= _MOST_PRODUCTS

    @cached_property
    def _column_products(self) -> Floats:
        """The product of each pair of columns, from which one matrix product gives the Hessians of all resamples."""
        first, second = np.triu_indices(self.basis.shape[1])
        products = self.basis[:, first] * self.basis[:, second]
        # A Hessian only steers the iteration, so single precision costs no accuracy.
        return products.astype(np.float32)

    def _hessians(self, fitted: Floats, weights: Floats) -> Floats:
        fitted = np.asarray(fitted, np.float32)
        weights = np.asarray(weights, np.float32)
        positions = _positions_in_upper_triangle(self.basis.shape[1])

        def block(i: int, j: int) -> Floats:
            curvatures = weights * self._curvature(fitted, i, j)
            triangles = curvatures @ self._column_products
            return triangles.take(positions, axis=1)

        return self._from_blocks(block) + 1e-7 * np.eye(self.dimension)

    def _from_blocks(self, block: Callable[[int, int], Floats]) -> Floats:
        """Assemble a Hessian from its symmetric blocks, computing only those on or above the diagonal."""
        rows: list[list[Floats]] = []
        for i in range(self.n_predictors):
            mirrored = [row[i] for row in rows]
            computed = [block(i, j) for j in range(i, self.n_predictors)]
            rows.append(mirrored + computed)
        return np.block(rows)


def _positions_in_upper_triangle(size: int) -> Ints:
    """Where each entry of a symmetric matrix lies in the list of its upper triangle, row by row."""
    indices = np.arange(size)
    row = np.minimum.outer(indices, indices)
    column = np.maximum.outer(indices, indices)
    return row * size - row * (row + 1) // 2 + column


class BinaryLogit(Logit):
    """Its fitted values are each observation's odds against its own class.

    The basis is negated in the observations of class 0, so that one exponential gives those odds.
    """

    def __init__(self, basis: Floats, is_one: Bools, weights: Floats) -> None:
        self._largest_entry = np.abs(basis).max()
        signs = np.where(is_one, 1.0, -1.0)
        signed_basis = np.asfortranarray(basis) * signs[:, None]
        super().__init__(signed_basis, 1, weights)

    def _fitted(self, coefficients: Floats) -> Floats:
        log_odds = -coefficients @ self._basis_like(coefficients).T
        # This bound usually shows that nothing can overflow, which saves a pass over the array.
        bound = np.abs(coefficients).sum(axis=1).max() * self._largest_entry
        if not bound < LARGEST_EXPONENT:
            np.minimum(log_odds, LARGEST_EXPONENT, out=log_odds)
        return np.exp(log_odds, out=log_odds)

    def _gradient(self, fitted: Floats, weights: Floats) -> Floats:
        residuals = fitted + 1
        np.divide(fitted, residuals, out=residuals)
        if residuals.shape == weights.shape:
            residuals *= weights
        else:
            residuals = residuals * weights
        return residuals @ self._basis_like(fitted)

    def _curvature(self, fitted: Floats, i: int, j: int) -> Floats:
        probability = 1 / (1 + fitted)
        return fitted * probability * probability

    def _odds_against(self, fitted: Floats) -> Floats:
        return fitted

    def probabilities(self, coefficients: Floats, basis: Floats) -> Floats:
        log_odds = basis @ coefficients
        return special.expit(np.stack([-log_odds, log_odds]))


class MultinomialLogit(Logit):
    """Its fitted values are probabilities, by resample, class and observation. Class 0 is the reference."""

    def __init__(self, basis: Floats, codes: Ints, n_classes: int, weights: Floats) -> None:
        is_class = codes == np.arange(n_classes)[:, None]
        self._indicators = is_class.astype(np.float32)
        super().__init__(basis, n_classes - 1, weights)

    def _fitted(self, coefficients: Floats) -> Floats:
        return self._softmax(coefficients, self._basis_like(coefficients))

    def _softmax(self, coefficients: Floats, basis: Floats) -> Floats:
        n_fits = len(coefficients)
        n, k = basis.shape
        log_odds = coefficients.reshape(-1, k) @ basis.T
        np.clip(log_odds, -LARGEST_EXPONENT, LARGEST_EXPONENT, out=log_odds)
        odds = np.empty((n_fits, self.n_predictors + 1, n), basis.dtype)
        odds[:, 0] = 1.0
        np.exp(log_odds.reshape(n_fits, self.n_predictors, n), out=odds[:, 1:])
        odds /= odds.sum(axis=1, keepdims=True)
        return odds

    def _gradient(self, fitted: Floats, weights: Floats) -> Floats:
        residuals = (self._indicators[1:] - fitted[:, 1:]) * weights[:, None]
        gradients = residuals.reshape(-1, len(self.basis)) @ self._basis_like(fitted)
        return gradients.reshape(len(weights), -1)

    def _curvature(self, fitted: Floats, i: int, j: int) -> Floats:
        kronecker_delta = float(i == j)
        return fitted[:, i + 1] * (kronecker_delta - fitted[:, j + 1])

    def _odds_against(self, fitted: Floats) -> Floats:
        of_other_classes = np.einsum("bcn,cn->bn", fitted, 1 - self._indicators)
        of_own_class = np.einsum("bcn,cn->bn", fitted, self._indicators)
        return of_other_classes / of_own_class

    def probabilities(self, coefficients: Floats, basis: Floats) -> Floats:
        return self._softmax(coefficients[None], basis)[0]
