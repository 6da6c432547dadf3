"""The interface that every constraint set has, and the ways to combine and confine sets."""

from __future__ import annotations

import dataclasses
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol, cast

import cvxpy as cp

from cvxsens import arguments
from cvxsens.arms.stage import OVERALL, STAGES
from cvxsens.arms.view import Arm, view_of
from cvxsens.data.query import Query
from cvxsens.errors import ModelError
from cvxsens.models.scopes import At, OnArm, Scope, Where, Within, column_names

_LONGEST_NAME = 200


@dataclass(frozen=True)
class SensitivityParameter:
    """The number that says how much confounding a set allows, so that searches and plots need no telling.

    Parameters
    ----------
    name : str
        For tables and axes.
    value : float
        Its value in this set.
    start : float, default 1
        The value at which the set is smallest.
    stop : float, default inf
        The value towards which the set grows. It may be below ``start``.

    Examples
    --------
    >>> cs.VarianceRatio(0.1).parameter
    SensitivityParameter(name='r2', value=0.1, start=0.0, stop=1.0)
    """

    name: str
    value: float
    start: float = 1.0
    stop: float = math.inf


class Description(NamedTuple):
    """What a paper says of a built-in set, beside its assumption."""

    title: str
    sources: str
    detail: str = ""
    """A sentence on how it was stated, if there is a choice."""


class ConstraintSet(ABC):
    """A convex set of weights: one assumption about confounding that was not measured.

    Subclass this and write `constraints`, or decorate a function with `constraint`. Sets intersect with ``&``.
    `Box`, `Linear` and `Lazy` are subclasses that state a structure, which opens the fastest solution methods.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class AverageShift(cs.ConstraintSet):
    ...     budget: float
    ...
    ...     def constraints(self, w, arm):
    ...         return [arm.sample_weights @ cp.abs(w - arm.nominal) <= self.budget * arm.size]
    >>> study.bounds(cs.OddsRatio(2) & AverageShift(0.05)).lower > 0
    True
    """

    @abstractmethod
    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        """The cvxpy constraints on the arm's true weights ``w``, on their natural scale. ``w >= 0`` always holds."""

    @property
    def parameter(self) -> SensitivityParameter | None:
        """The set's `SensitivityParameter`, if it has one."""
        return None

    @property
    def assumption(self) -> str:
        """The assumption in words, for printed results."""
        return ""

    def on(self, level: Hashable) -> ConstraintSet:
        """The same set, holding only in the arm with this treatment level.

        Examples
        --------
        >>> cs.OddsRatio(2).on(1) & cs.OddsRatio(3).on(0)
        OddsRatio(2).on(1) & OddsRatio(3).on(0)
        """
        if not isinstance(level, Hashable):
            raise ModelError(f".on takes one treatment level, not {level!r}. Join several with &.")
        return Confined(self, OnArm(level))

    def at(self, stage: str) -> ConstraintSet:
        """The same set, about the weights of another stage. A stage that no set names keeps its fitted weights.

        An observation's weight is the product of those for being in the study, for its treatment, and for staying in
        follow-up. A set with no ``at`` is about the treatment, or with a `Target` and no treatment, about selection.
        Box constraints and constraints on totals hold at any stage. Any other set must be at the last stage that is
        doubted, or at ``"overall"``.

        Parameters
        ----------
        stage : {"selection", "treatment", "follow-up", "overall"}
            ``"overall"`` states the set on the product. Used alone, it is the only limit on that.

        Examples
        --------
        >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", covariates="sex + age + wt71",
        ...                  censoring="sex + age + wt71")
        >>> bounds = study.bounds(cs.OddsRatio(1.5) & cs.OddsRatio(3).at("follow-up"))
        >>> bounds.lower < study.bounds(cs.OddsRatio(1.5)).lower
        True
        """
        return Confined(self, At(arguments.choice(".at's stage", stage, (*STAGES, OVERALL))))

    def where(self, query: str) -> ConstraintSet:
        """The same set, holding only for the observations that meet a pandas query, as if they were the whole study.

        ``arm.size``, ``arm.target`` and every sum keep to those. The fits are the full study's, and the set says
        nothing of the others. The query may read the outcome, unless the set needs targets. It is Python code.

        Examples
        --------
        >>> bounds = study.bounds(cs.OddsRatio(3) & cs.OddsRatio(1.2).where("age >= 45"))
        >>> round(bounds.lower, 2), round(bounds.upper, 2), bounds.solver
        (-0.52, 7.85, 'sort and scan')
        """
        return Confined(self, Where(Query.of(query, ".where")))

    def within(self, columns: Hashable | Sequence[Hashable]) -> ConstraintSet:
        """The same set, holding in each level of a column, or of several columns together: `where` for each level.

        Examples
        --------
        >>> bounds = study.bounds(cs.Divergence("chi2", 0.1).within("sex"))
        >>> round(bounds.lower, 2), round(bounds.upper, 2)
        (0.83, 6.06)
        """
        return Confined(self, Within(column_names(columns, ".within")))

    def contains(self, study: object, weights: object, *, side: str | None = None, tolerance: float = 1e-5) -> Any:
        """Whether some weights are in this set and, if not, which constraints they violate, how far and where.

        Nothing is solved, unless the set has auxiliary cvxpy variables.

        Parameters
        ----------
        study : Study
        weights : Series, array or dict
            On the scale of `Bounds.weights`, so without sample weights. A Series is matched by the table's index. An
            array has an entry for each observation, in the table's order. A dict has either for each level, or an
            array for that arm alone. Observations that the estimand does not weight are not looked at.

            For a model about several stages, give a dict from each stage's name to such weights, or a whole table like
            `Bounds.weights`. In a panel, that dict's weights are for the rows of the long table.
        side : {"lower", "upper"}, optional
            For a set that reads ``arm.side``: the bound of the effect whose set is meant. By default either will do.
        tolerance : float, default 1e-5
            How far a constraint may be missed, relative to the size of its terms.

        Returns
        -------
        Membership
            True if the weights are in the set.

        Examples
        --------
        >>> worst = study.bounds(cs.OddsRatio(2)).weights["lower"]
        >>> bool(cs.OddsRatio(2).contains(study, worst)), bool(cs.OddsRatio(1.9).contains(study, worst))
        (True, False)
        """
        # Study is built on this module, so it cannot be imported here and is known only by its method.
        membership = getattr(type(study), "_membership", None)
        if membership is None:
            raise ModelError(f"contains takes a Study first and then the weights, not a {type(study).__name__}.")
        return membership(study, self, weights, side, tolerance)

    def __and__(self, other: object) -> ConstraintSet:
        return Intersection(_members_of(self) + _members_of(as_set(other)))

    def __rand__(self, other: object) -> ConstraintSet:
        return as_set(other) & self

    def __or__(self, other: object) -> ConstraintSet:
        raise ModelError("A union of sets is not convex. Use & to intersect them, or study.compare to bound each.")

    def __add__(self, other: object) -> ConstraintSet:
        raise ModelError("Sets are not added. Write a & b to hold both.")

    def __bool__(self) -> bool:
        raise ModelError("A set has no truth value: 'a and b' would drop one of them. Write a & b.")

    def __repr__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True, eq=False)
class Intersection(ConstraintSet):
    """What ``&`` gives. Two intersections are equal if they have the same members, in any order."""

    members: tuple[ConstraintSet, ...]

    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        return [constraint for member in self.members for constraint in member.constraints(w, arm)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Intersection):
            return False
        return all(member in self.members and member in other.members for member in self.members + other.members)

    def __hash__(self) -> int:
        # A user's set need not be hashable, but its class is.
        return hash(frozenset(map(type, self.members)))

    def __repr__(self) -> str:
        return " & ".join(map(name_of, self.members))


def _members_of(model: ConstraintSet) -> tuple[ConstraintSet, ...]:
    return model.members if isinstance(model, Intersection) else (model,)


@dataclass(frozen=True)
class Confined(ConstraintSet):
    """What ``.on``, ``.at``, ``.where`` and ``.within`` give: a set that holds wherever the scope says."""

    inner: ConstraintSet
    scope: Scope

    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        view = view_of(arm)
        constraints = []
        for subset in self.scope.subsets(view.data, view.held_fixed):
            if len(subset.data):
                subset_arm = Arm(dataclasses.replace(view, data=subset.data))
                constraints += self.inner.constraints(w[subset.columns], subset_arm)
        return constraints

    def __repr__(self) -> str:
        inner = f"({self.inner!r})" if isinstance(self.inner, Intersection) else name_of(self.inner)
        return f"{inner}{self.scope!r}"


class _HasConstraints(Protocol):
    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]: ...


@dataclass(frozen=True)
class _Adopted(ConstraintSet):
    """A set made from an object that has a ``constraints`` method but does not inherit from `ConstraintSet`."""

    inner: _HasConstraints

    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        return self.inner.constraints(w, arm)

    @property
    def assumption(self) -> str:
        return own_docstring(self.inner)

    def __repr__(self) -> str:
        return type(self.inner).__name__


class SetFamily:
    """A callable that gives a set. Using it as a set before it has been called is an error that says so."""

    def refuse(self, *_: object, **__: object) -> NoReturn:
        raise ModelError(f"{self!r} is a family of sets. Call it with those arguments first.")

    on = at = where = within = contains = __and__ = __rand__ = refuse


def as_set(model: object) -> ConstraintSet:
    """What a user passed as a model, as a set. Anything that cannot be one is an error that says what to pass."""
    if isinstance(model, ConstraintSet):
        return model
    if isinstance(model, SetFamily):
        model.refuse()
    name = getattr(model, "__name__", model)
    if isinstance(model, type):
        raise ModelError(f"{name} is a family of sets. Call it with its arguments, as in OddsRatio(2).")
    if callable(getattr(model, "constraints", None)):
        return _Adopted(cast(_HasConstraints, model))
    if callable(model):
        raise ModelError(f"{name} is a plain function. Decorate it with @cs.constraint.")
    advice = "Join sets with &." if isinstance(model, list | tuple) else "Try OddsRatio(2)."
    raise ModelError(f"A model must be a constraint set, not a {type(model).__name__}. {advice}")


def name_of(model: ConstraintSet) -> str:
    """A set's repr on one line, without the names of the functions or classes in which its class was defined."""
    kind = type(model)
    one_line = " ".join(repr(model).split())
    name = one_line.replace(kind.__qualname__, kind.__name__)
    if len(name) > _LONGEST_NAME and not isinstance(model, Intersection | Confined):
        return f"{kind.__name__}(...)"
    return name


def own_docstring(model: object) -> str:
    """The first paragraph of its class's docstring. The signature that a dataclass gets in place of one is none."""
    kind = type(model)
    paragraph = first_paragraph(kind.__doc__)
    return "" if paragraph.startswith(kind.__name__ + "(") else paragraph


def first_paragraph(docstring: str | None) -> str:
    """On one line, and without its full stop."""
    paragraph, _, _ = inspect.cleandoc(docstring or "").partition("\n\n")
    return " ".join(paragraph.split()).rstrip(".")


def call_text(model: Any) -> str:
    """A built-in set, which is a dataclass, as the call that makes it. Arguments at their defaults are left out."""
    shown = []
    for position, field in enumerate(dataclasses.fields(model)):
        value = getattr(model, field.name)
        if value != field.default:
            text = f"{value:g}" if isinstance(value, float) else repr(value)
            shown.append(text if position == 0 else f"{field.name}={text}")
    return f"{type(model).__name__}({', '.join(shown)})"
