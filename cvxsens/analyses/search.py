"""Root searches along a family of models."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from cvxsens import arguments
from cvxsens.errors import CvxsensError, ModelError, foreign_code
from cvxsens.models.base import ConstraintSet, SensitivityParameter, as_set
from cvxsens.models.scoped import scoped_sets, take_counts

FARTHEST = 1e6
_NEAREST_ZERO = 1e-9


@dataclass(frozen=True)
class Family:
    """A user's callable from a number to a model."""

    make: Callable[[Any], object]

    @classmethod
    def of(cls, family: Any) -> Family:
        if not callable(family):
            raise ModelError(
                f"A family is a function from a number to a model, not {family!r}. Pass OddsRatio without its "
                "argument, or lambda g: OddsRatio(g) & EstimatingEquations()."
            )
        return cls(family)

    def __call__(self, value: float) -> ConstraintSet:
        def explained(error: Exception) -> ModelError:
            advice = ". A family takes one number (two, for a contour), as in lambda r: Divergence('kl', r)."
            hint = advice if isinstance(error, TypeError) else ""
            return ModelError(f"The family raised {type(error).__name__} at {value:g}: {error}{hint}")

        with foreign_code(explained):
            return as_set(self.make(value))

    def at(self, value: float) -> Callable[[], ConstraintSet]:
        """A family may change what a user's set reads, so it is called before each use unless all are built in."""
        model = self(value)
        return partial(as_set, model) if take_counts(scoped_sets(model)) else partial(self, value)

    def along(
        self, values: Any, name: str = "values"
    ) -> tuple[list[tuple[Hashable, Callable[[], ConstraintSet]]], str]:
        """What gives the model at each value, and the name of the parameter."""
        numbers = arguments.numbers(name, values := list(values) if isinstance(values, Iterator) else values)
        makers = [self.at(value) for value in values]
        parameter = _declared_parameter((make() for make in makers), numbers)
        return list(zip(numbers, makers, strict=True)), parameter.name if parameter else "value"

    def parameter(self) -> SensitivityParameter:
        """Find out which set the family's argument goes to, by trying values that nobody would fix."""
        for probe in (1.2345, 0.12345):
            try:
                if found := _declared_parameter([self(probe)], [probe]):
                    return found
            except CvxsensError:
                continue
        return SensitivityParameter("value", 1.0)


def _declared_parameter(models: Iterable[ConstraintSet], values: Sequence[float]) -> SensitivityParameter | None:
    """The parameter that takes each value in the matching model."""
    columns = [[each.set.parameter for each in scoped_sets(model)] for model in models]
    declared = (
        own for own in zip(*columns, strict=False) if all(isinstance(each, SensitivityParameter) for each in own)
    )
    return next((own[0] for own in declared if [each.value for each in own] == list(values)), None)


@dataclass(frozen=True)
class Path:
    """The values to search, from ``start`` towards ``stop``, on a scale where bounds move about evenly."""

    start: float
    stop: float

    @classmethod
    def of(cls, parameter: SensitivityParameter, bracket: Any) -> Path:
        start, stop = parameter.start, parameter.stop
        if bracket is not None:
            if (
                isinstance(bracket, str)
                or not hasattr(bracket, "__len__")
                or len(bracket) != 2
                or bracket[0] == bracket[1]
            ):
                raise ModelError(
                    f"bracket must be (start, stop), from the smallest set to the largest, not {bracket!r}."
                )
            start = arguments.number("bracket's start", bracket[0])
            stop = math.inf if bracket[1] == math.inf else arguments.number("bracket's stop", bracket[1])
            if (stop - start) * (parameter.stop - parameter.start) < 0 and parameter.name != "value":
                start, stop = (stop, start) if stop < math.inf else (parameter.start, start)
        if stop == math.inf:
            return cls(start, max(FARTHEST, 10 * start))
        # The far endpoint, such as r2 = 1, need not be a valid value itself.
        return cls(start, stop + (start - stop) * _NEAREST_ZERO if stop == parameter.stop or stop == 0 else stop)

    def position(self, value: float) -> float:
        is_ratio = min(self.start, self.stop) > 0
        return abs(math.log(value / self.start)) if is_ratio else math.sqrt(abs(value - self.start))

    def value(self, position: float) -> float:
        direction = math.copysign(1, self.stop - self.start)
        if position >= self.position(self.stop):
            return self.stop
        if min(self.start, self.stop) > 0:
            return self.start * math.exp(direction * position)
        return self.start + direction * position**2


def null_and_margin(default: float, null: Any, margin: Any, advice: str) -> tuple[float, float | None, list[float]]:
    """The two arguments, checked, and the effects that a search aims at. ``advice`` explains why 0 is no margin."""
    null = default if null is None else arguments.number("null", null)
    if margin is not None and (margin := arguments.number("margin", margin, 0)) == 0:
        raise arguments.refusal("margin", f"must be above 0{advice}. Leave it out to test the null.")
    return null, margin, [null] if margin is None else [null - margin, null + margin]


def gap_to(targets: Sequence[float], bounds: tuple[float, float] | None) -> float:
    """How far the bounds are from the nearest target: at most 0 if they hold one, and NaN for an empty set."""
    return math.nan if bounds is None else min(max(bounds[0] - target, target - bounds[1]) for target in targets)


def first_crossing(
    gap: Callable[[float], float], path: Path, precision: float, guess: float | None = None, looks: int = 0
) -> float:
    """The first value on the path at which ``gap`` is at most 0; infinity if none. NaN means that the set is empty.

    If ``gap`` may not be monotone, ``looks`` is how many even steps below a root are tried before it is trusted.
    """
    seen: dict[float, float] = {}

    def at(position: float) -> float:
        if position not in seen:
            found = gap(path.value(position))
            # Brent's method would stop at any zero, and an interval of zeros must be searched for its start.
            seen[position] = -1e-300 if found == 0 else found if math.isnan(found) else max(min(found, 1e300), -1e300)
        return seen[position]

    if at(0.0) < 0:
        return path.start
    end = path.position(path.stop)
    low, high = 0.0, min(0.5 if path.start > 0 else 0.25, end / 2)
    if guess is not None and math.isfinite(guess) and guess != path.start:
        high = path.position(guess)
    while not at(high) < 0 and high < end:
        low, high = high, min(2 * high, end)
    if at(high) < 0:
        _close_in(at, low, high, precision)
    if looks and (earlier := _look_below(at, min([end, *(each for each in seen if seen[each] < 0)]), looks)):
        _close_in(at, *earlier, precision)
    crossed = [position for position, found in seen.items() if found < 0]
    return path.value(min(crossed)) if crossed else math.inf


def _close_in(at: Callable[[float], float], low: float, high: float, precision: float) -> None:
    # Brent's method needs a finite gap on both sides.
    while (math.isnan(at(low)) or at(high) <= -1e300) and high - low > precision:
        middle = (low + high) / 2
        low, high = (low, middle) if at(middle) < 0 else (middle, high)
    if high - low > precision:
        optimize.brentq(
            lambda position: at(low) if math.isnan(at(position)) else at(position),
            low,
            high,
            xtol=precision,
            maxiter=300,
        )


def _look_below(at: Callable[[float], float], root: float, looks: int) -> tuple[float, float] | None:
    """The first step in which the gap closes. Steps in which it is small at either end are split again."""
    step, small = root / looks, 0.2 * at(0.0)
    for start in (step * place for place in range(looks)):
        stop = min(start + step, root)
        is_near = stop == root or min(at(start), at(stop)) < small
        for low, high in itertools.pairwise(np.linspace(start, stop, (looks // 2 if is_near else 1) + 1).tolist()):
            if high < root * (1 - 1e-9) and at(high) < 0:
                return low, high
    return None
