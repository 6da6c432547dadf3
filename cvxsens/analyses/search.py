"""Root searches along a family of models."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from cvxsens import arguments
from cvxsens.analyses.tables import Models
from cvxsens.endpoints.answer import MakeModel
from cvxsens.errors import CvxsensError, ModelError, foreign_code
from cvxsens.models.base import ConstraintSet, SensitivityParameter, as_set
from cvxsens.models.scoped import scoped_sets, take_counts

UNNAMED = "value"
"""The name of a family's parameter if none of its sets declares one."""
FARTHEST = 1e6
"""Where the search of an endless range stops."""
_SHORT_OF_THE_END = 1e-9
"""The share of a range that is left out at its far endpoint, which need not be a valid value, as r2 = 1 is not."""
_HUGE_GAP = 1e300
_TINY_GAP = 1e-300


@dataclass(frozen=True)
class Family:
    """A user's callable from a number to a model."""

    make: Callable[..., object]

    @classmethod
    def of(cls, family: object) -> Family:
        if not callable(family):
            raise ModelError(
                f"A family is a function from a number to a model, not {family!r}. Pass OddsRatio without its "
                "argument, or lambda g: OddsRatio(g) & EstimatingEquations()."
            )
        return cls(family)

    def __call__(self, value: float) -> ConstraintSet:
        def explained(error: Exception) -> ModelError:
            message = f"The family raised {type(error).__name__} at {value:g}: {error}"
            if isinstance(error, TypeError):
                message += ". A family takes one number (two, for a contour), as in lambda r: Divergence('kl', r)."
            return ModelError(message)

        with foreign_code(explained):
            return as_set(self.make(value))

    def at(self, value: float) -> MakeModel:
        """A family may change what a user's set reads, so it is called before each use unless all sets are built in."""
        model = self(value)
        if take_counts(scoped_sets(model)):
            return partial(as_set, model)
        return partial(self, value)

    def along(self, values: Iterable[float], argument_name: str = "values") -> Models:
        """The model at each value. The family gets the values as they were given, so a whole number stays whole."""
        if isinstance(values, Iterator):
            values = list(values)
        numbers = arguments.numbers(argument_name, values)
        makers = [self.at(value) for value in values]
        parameter = _declared_parameter((make() for make in makers), numbers)
        return Models(numbers, makers, parameter.name if parameter else UNNAMED)

    def parameter(self) -> SensitivityParameter:
        """Find out which set the family's argument goes to, by trying values that nobody would fix."""
        for probe in (1.2345, 0.12345):
            try:
                parameter = _declared_parameter([self(probe)], [probe])
            except CvxsensError:
                continue
            if parameter:
                return parameter
        return SensitivityParameter(UNNAMED, 1.0)


def _declared_parameter(models: Iterable[ConstraintSet], values: list[float]) -> SensitivityParameter | None:
    """The parameter of the first set that takes each value in the matching model."""
    by_model = [[scoped.set.parameter for scoped in scoped_sets(model)] for model in models]
    for parameters in zip(*by_model, strict=False):
        is_declared = all(isinstance(parameter, SensitivityParameter) for parameter in parameters)
        if is_declared and [parameter.value for parameter in parameters] == values:
            return parameters[0]
    return None


@dataclass(frozen=True)
class Path:
    """The values to search, from ``start`` towards ``stop``.

    A value's position is its distance from the start, on a scale where bounds move about evenly. That is the logarithm
    if all values are positive, as ratios are, and otherwise the square root, as suits a radius.
    """

    start: float
    stop: float

    @classmethod
    def of(cls, parameter: SensitivityParameter, bracket: object) -> Path:
        start = parameter.start
        stop = parameter.stop
        if bracket is not None:
            start, stop = _in_order_of_growth(parameter, *_checked_bracket(bracket))
        if stop == math.inf:
            stop = max(FARTHEST, 10 * start)
        elif stop in (parameter.stop, 0):
            stop += (start - stop) * _SHORT_OF_THE_END
        return cls(start, stop)

    @property
    def _is_logarithmic(self) -> bool:
        return min(self.start, self.stop) > 0

    def position(self, value: float) -> float:
        if self._is_logarithmic:
            return abs(math.log(value / self.start))
        return math.sqrt(abs(value - self.start))

    def value(self, position: float) -> float:
        if position >= self.position(self.stop):
            return self.stop
        direction = math.copysign(1, self.stop - self.start)
        if self._is_logarithmic:
            return self.start * math.exp(direction * position)
        return self.start + direction * position**2


def _checked_bracket(bracket: Any) -> tuple[float, float]:
    is_pair = not isinstance(bracket, str) and hasattr(bracket, "__len__") and len(bracket) == 2
    if not is_pair or bracket[0] == bracket[1]:
        raise ModelError(f"bracket must be (start, stop), from the smallest set to the largest, not {bracket!r}.")
    start = arguments.number("bracket's start", bracket[0])
    if bracket[1] == math.inf:
        return start, math.inf
    return start, arguments.number("bracket's stop", bracket[1])


def _in_order_of_growth(parameter: SensitivityParameter, start: float, stop: float) -> tuple[float, float]:
    """The bracket, turned round if the parameter's sets are declared to grow the other way."""
    is_reversed = (stop - start) * (parameter.stop - parameter.start) < 0
    if parameter.name == UNNAMED or not is_reversed:
        return start, stop
    if stop == math.inf:
        return parameter.start, start
    return stop, start


@dataclass(frozen=True)
class Hypothesis:
    """The effect that a search aims at: the null, or for equivalence either of the null plus and minus a margin."""

    null: float
    margin: float | None

    @classmethod
    def of(cls, estimand_null: float, null: object, margin: object, advice: str = "") -> Hypothesis:
        """Check the user's two arguments. ``advice`` explains why 0 is no margin."""
        checked_null = estimand_null if null is None else arguments.number("null", null)
        if margin is None:
            return cls(checked_null, None)
        checked_margin = arguments.number("margin", margin, 0)
        if checked_margin == 0:
            raise arguments.refusal("margin", f"must be above 0{advice}. Leave it out to test the null.")
        return cls(checked_null, checked_margin)

    @property
    def targets(self) -> Sequence[float]:
        if self.margin is None:
            return [self.null]
        return [self.null - self.margin, self.null + self.margin]

    def gap(self, bounds: tuple[float, float] | None) -> float:
        """How far the bounds are from the nearest target. It is at most 0 if they hold one, and NaN for no bounds."""
        if bounds is None:
            return math.nan
        lower, upper = bounds
        return min(max(lower - target, target - upper) for target in self.targets)


def first_crossing(
    gap: Callable[[float], float], path: Path, precision: float, guess: float | None = None, scan_steps: int = 0
) -> float:
    """The first value on the path at which ``gap`` is at most 0, or infinity. A gap of NaN means an empty set.

    The position is doubled until the gap closes, and Brent's method then finds the root. If ``gap`` may not be
    monotone, ``scan_steps`` is the number of even steps below that root which are tried before it is trusted.
    """
    end = path.position(path.stop)
    crossings = []

    @functools.cache
    def gap_at(position: float) -> float:
        clipped = _clipped(gap(path.value(position)))
        if clipped < 0:
            crossings.append(position)
        return clipped

    if gap_at(0.0) < 0:
        return path.start
    low = 0.0
    high = first_step(path, guess)
    while not gap_at(high) < 0 and high < end:
        low = high
        high = min(2 * high, end)
    if gap_at(high) < 0:
        _close_in(gap_at, low, high, precision)
    if scan_steps:
        earlier = _scan_below(gap_at, min([end, *crossings]), scan_steps)
        if earlier:
            _close_in(gap_at, *earlier, precision)
    if not crossings:
        return math.inf
    return path.value(min(crossings))


def _clipped(gap: float) -> float:
    """The gap, made finite and never 0. Brent's method stops at any zero, and we want the first of a run of them."""
    if gap == 0:
        return -_TINY_GAP
    return float(np.clip(gap, -_HUGE_GAP, _HUGE_GAP))


def first_step(path: Path, guess: float | None) -> float:
    """The first position after the start that a search tries."""
    if guess is not None and math.isfinite(guess) and guess != path.start:
        return path.position(guess)
    step = 0.5 if path.start > 0 else 0.25
    return min(step, path.position(path.stop) / 2)


def typical_values(path: Path) -> list[float]:
    """Two values inside the path, at which no argument of a family is likely to be at its default."""
    step = first_step(path, None)
    return [path.value(step / 2), path.value(step)]


def _close_in(gap_at: Callable[[float], float], low: float, high: float, precision: float) -> None:
    """Evaluate the gap ever closer to a root between two positions. The caller keeps what was evaluated."""
    # Brent's method needs a finite gap on both sides, so bisect until there is one.
    while (math.isnan(gap_at(low)) or gap_at(high) <= -_HUGE_GAP) and high - low > precision:
        middle = (low + high) / 2
        if gap_at(middle) < 0:
            high = middle
        else:
            low = middle

    def finite_gap(position: float) -> float:
        """An empty set counts as not yet having crossed."""
        gap = gap_at(position)
        return gap_at(low) if math.isnan(gap) else gap

    if high - low > precision:
        optimize.brentq(finite_gap, low, high, xtol=precision, maxiter=300)


def _scan_below(gap_at: Callable[[float], float], root: float, n_steps: int) -> tuple[float, float] | None:
    """The first step below a root in which the gap closes. A step with a small gap at either side is split again."""
    small_gap = 0.2 * gap_at(0.0)
    for start, stop in itertools.pairwise(np.linspace(0.0, root, n_steps + 1).tolist()):
        is_near = stop == root or min(gap_at(start), gap_at(stop)) < small_gap
        n_pieces = n_steps // 2 if is_near else 1
        positions = np.linspace(start, stop, n_pieces + 1).tolist()
        for low, high in itertools.pairwise(positions):
            if high < root * (1 - 1e-9) and gap_at(high) < 0:
                return low, high
    return None
