"""Constraint sets made from plain functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import cvxpy as cp

from cvxsens.arguments import value_text
from cvxsens.arms.view import Arm
from cvxsens.cvx.portable import Portable
from cvxsens.errors import ModelError, series
from cvxsens.models.base import ConstraintSet, SetFamily, first_paragraph

_OPTIONAL_KINDS = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_LONGEST_ARGUMENT = 60


class Settings(NamedTuple):
    """What a set's function takes after the weights and the arm."""

    positional: tuple[object, ...]
    named: dict[str, object]


@dataclass(frozen=True)
class FunctionSet(ConstraintSet):
    """The set whose constraints a user's function returns."""

    function: Portable[Callable[..., list[cp.Constraint]]]
    settings: Portable[Settings] | None = None

    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        if self.settings is None:
            return self.function.value(w, arm)
        settings = self.settings.value
        return self.function.value(w, arm, *settings.positional, **settings.named)

    def __call__(self, /, *positional: object, **named: object) -> ConstraintSet:
        """The set with other values for the function's arguments that have defaults."""
        if self.settings is not None or not _further_parameters(self.function.value):
            raise ModelError(
                f"{self!r} is one set, and takes no more arguments. A family is a function from a number to a model: "
                "give the function an argument after the weights and the arm, and pass it without calling it."
            )
        return FunctionFamily(type(self), self.function)(*positional, **named)

    @property
    def assumption(self) -> str:
        function = self.function.value
        if not inspect.isroutine(function):
            return ""  # Another callable has the docstring of its class, such as functools.partial.
        return first_paragraph(function.__doc__)

    def _title(self) -> str:
        """Its function's name, with the values of that function's further arguments."""
        name = _name(self.function.value).strip("_<>").replace("_", " ")
        if self.settings is None:
            return f"“{name}”"
        settings = self.settings.value
        bound = inspect.signature(self.function.value).bind(None, None, *settings.positional, **settings.named)
        _, _, *further = bound.arguments.items()
        values = [f"{key.replace('_', ' ')} = {_argument_text(value)}" for key, value in further]
        return f"“{name}” with {series(values)}" if values else f"“{name}”"

    def __repr__(self) -> str:
        function_name = _name(self.function.value)
        if self.settings is None:
            return function_name
        settings = self.settings.value
        shown = [_argument_text(value) for value in settings.positional]
        shown += [f"{name}={_argument_text(value)}" for name, value in settings.named.items()]
        return f"{function_name}({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class JointSet(FunctionSet):
    """A set that ties the arms together. Its function takes the weights and the arms as dicts by treatment level."""

    def constraints(self, w: Any, arm: Any) -> list[cp.Constraint]:
        if isinstance(arm, Arm):
            raise ModelError(f"{self!r} ties the arms together, so a set of one arm cannot hold it. Join them with &.")
        return super().constraints(w, arm)


@dataclass(frozen=True)
class FunctionFamily(SetFamily):
    """A function that needs more than the weights and the arm. Called with the rest, it gives a set."""

    kind: type[FunctionSet]
    function: Portable[Callable[..., list[cp.Constraint]]]

    def __call__(self, /, *positional: object, **named: object) -> ConstraintSet:
        try:
            inspect.signature(self.function.value).bind(None, None, *positional, **named)
        except TypeError as error:
            raise ModelError(f"{self!r} cannot be called with those arguments: {error}.") from None
        return self.kind(self.function, Portable(Settings(positional, named)))

    def __repr__(self) -> str:
        names = [parameter.name for parameter in _further_parameters(self.function.value)]
        return f"{_name(self.function.value)}({', '.join(names)})"


def _name(function: object) -> str:
    """The function's name, or that of the function inside a partial, or else that of the callable's class."""
    unwrapped = getattr(function, "func", function)
    return getattr(unwrapped, "__name__", type(function).__name__)


def _argument_text(value: object) -> str:
    text = value_text(value)
    if len(text) > _LONGEST_ARGUMENT or "\n" in text:
        return "..."
    return text


def _further_parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """The function's parameters after the weights and the arm."""
    try:
        return list(inspect.signature(function).parameters.values())[2:]
    except (TypeError, ValueError):  # Not every callable has a signature.
        return []


def _set_or_family(kind: type[FunctionSet], function: Callable[..., Any]) -> FunctionSet | FunctionFamily:
    if not callable(function):
        raise ModelError(f"A set is made from a function of the weights and the arm, not a {type(function).__name__}.")
    for parameter in _further_parameters(function):
        if parameter.default is parameter.empty and parameter.kind not in _OPTIONAL_KINDS:
            return FunctionFamily(kind, Portable(function))
    return kind(Portable(function))


@overload
def constraint(function: Callable[[Any, Arm], Any]) -> FunctionSet: ...
@overload
def constraint(function: Callable[..., Any]) -> Callable[..., ConstraintSet]: ...
def constraint(function: Callable[..., Any]) -> Callable[..., ConstraintSet]:
    """Make a constraint set from a function.

    Parameters
    ----------
    function : callable
        Takes the cvxpy variable ``w`` (the arm's true weights, on their natural scale) and the `Arm`, and returns a
        list of cvxpy constraints. It may use any DCP expression, variables of its own and cvxpy parameters. It is
        called for each arm of each resample. Its name and the first paragraph of its docstring appear in results.

    Returns
    -------
    ConstraintSet or callable
        If the function needs further arguments, a family: call it with those to get a set. If they all have
        defaults, it is both the set at those defaults and a family.

    Examples
    --------
    >>> @cs.constraint
    ... def limited_spread(w, arm):
    ...     "The true weights' sum of squares is at most 10% above the fitted weights'."
    ...     return [arm.sample_weights @ w**2 <= 1.1 * arm.sample_weights @ arm.nominal**2]
    >>> bounds = study.bounds(cs.OddsRatio(3) & limited_spread)
    >>> bounds.lower > study.bounds(cs.OddsRatio(3)).lower
    True
    >>> @cs.constraint
    ... def capped(w, arm, times):
    ...     return [w <= times * arm.nominal]
    >>> cs.OddsRatio(3) & capped(1.5)
    OddsRatio(3) & capped(1.5)
    """
    return _set_or_family(FunctionSet, function)


@overload
def joint_constraint(function: Callable[[dict[Any, Any], dict[Any, Arm]], Any]) -> FunctionSet: ...
@overload
def joint_constraint(function: Callable[..., Any]) -> Callable[..., ConstraintSet]: ...
def joint_constraint(function: Callable[..., Any]) -> Callable[..., ConstraintSet]:
    """Make a set that ties the arms' weights together, so that they are bounded in one program.

    Each weighted arm's total must be fixed, by ``EstimatingEquations("1")`` for example, unless the study has
    ``stabilized=False``. `ConstraintSet.where` and `ConstraintSet.within` confine it in every arm at once.

    Parameters
    ----------
    function : callable
        Takes ``w`` and ``arms``, two dicts by treatment level, and returns a list of cvxpy constraints. An arm that the
        estimand does not weight, as the treated under ``"att"``, is there too, with weights that are constant ones.

    Returns
    -------
    ConstraintSet or callable
        If the function needs further arguments, a family: call it with those to get a set. If they all have
        defaults, it is both the set at those defaults and a family.

    Examples
    --------
    >>> @cs.joint_constraint
    ... def negative_control(w, arms):
    ...     "Quitting cannot have changed the weight measured before it."
    ...     before = {level: arm.data["wt71"].to_numpy() @ w[level] / arm.size for level, arm in arms.items()}
    ...     return [before[1] == before[0]]
    >>> bounds = study.bounds(cs.OddsRatio(2) & cs.EstimatingEquations("1") & negative_control)
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (-0.62, 7.79)
    """
    return _set_or_family(JointSet, function)
