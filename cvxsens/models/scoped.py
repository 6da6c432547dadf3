"""A model taken apart into its plain sets, the keys of their constraints, and what is known before any is stated."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.held_fixed import HeldFixed
from cvxsens.arms.stage import OVERALL, TREATMENT, StageName, default_stage, require_stage, weighted_kinds
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, listing
from cvxsens.models.base import Confined, ConstraintSet, Intersection, name_of
from cvxsens.models.declarations import BallShape, Declaration, RatioRange, declared
from cvxsens.models.function import JointSet
from cvxsens.models.scopes import At, OnArm, Scope, Subset, Within, subsets_of
from cvxsens.models.structure import STATING_METHODS, Structured


class Key(NamedTuple):
    """Names a constraint in the same way in every resample.

    ``number`` is that of its `ScopedSet`, and ``level`` is its arm's treatment level, or None for a joint set.
    ``stage`` names the stage whose weights it constrains, and ``stratum`` its subset under ``.within``. ``place`` tells
    apart the set's constraints that have the same ``label``, or no label.
    """

    number: int
    level: Hashable
    stage: StageName
    stratum: str
    label: str
    place: int = 0

    @property
    def term(self) -> str:
        """The constraint's name in tables and messages."""
        name = self.label or f"constraint {self.place}"
        where = ", ".join(filter(None, [self.stage.period, self.stratum]))
        return f"{where}: {name}" if where else name


@dataclass(frozen=True, eq=False)
class ScopedSet:
    """A plain set, with its ``number`` in the model and the scopes that confine it, the innermost first."""

    number: int
    set: ConstraintSet
    scopes: tuple[Scope, ...]
    held_fixed: HeldFixed

    def subsets(self, arm: ArmData) -> list[Subset]:
        """The parts of an arm in each of which the set holds."""
        return subsets_of(self.scopes, arm, self.held_fixed)

    @cached_property
    def name(self) -> str:
        """Its name with its scopes. It is printed beside an arm's treatment level, so ``.on`` is left out."""
        scopes = [scope for scope in self.scopes if not isinstance(scope, OnArm)]
        return name_of(self.set) + "".join(map(repr, scopes))

    @property
    def model(self) -> ConstraintSet:
        """The set with its scopes, as a model of its own."""
        return reduce(Confined, self.scopes, self.set)

    @property
    def is_joint(self) -> bool:
        return isinstance(self.set, JointSet)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds for every observation of the arms that it holds in."""
        return all(isinstance(scope, OnArm | At) for scope in self.scopes)

    @property
    def split_by(self) -> list[Hashable]:
        """The columns of its ``.within``."""
        return [name for scope in self.scopes if isinstance(scope, Within) for name in scope.columns]

    @cached_property
    def methods(self) -> tuple[str, ...]:
        """The names of the methods that state it. A set that overrides ``constraints`` is stated by that alone."""
        if type(self.set).constraints is not Structured.constraints:
            return ("constraints",)
        return tuple(name for base, name in STATING_METHODS.items() if isinstance(self.set, base))

    def is_declared(self, method: str) -> bool:
        return declared(self.set, method) is not None

    @cached_property
    def declarations(self) -> list[Declaration]:
        """The declarations of those of its methods that have one."""
        declarations = [declared(self.set, method) for method in self.methods]
        return [declaration for declaration in declarations if declaration is not None]

    @property
    def ratios(self) -> RatioRange | None:
        """The range in which it holds every observation's odds ratio, if it declares one."""
        for declaration in self.declarations:
            if declaration.ratios is not None:
                return declaration.ratios(self.set)
        return None

    @property
    def ball(self) -> BallShape | None:
        """The ball that it is, if it declares one."""
        for declaration in self.declarations:
            if declaration.ball is not None:
                return declaration.ball(self.set)
        return None

    @property
    def kink(self) -> float | None:
        """The fitted inverse probability at which its box constraints are not smooth, if it declares one."""
        for declaration in self.declarations:
            if declaration.kink is not None:
                return declaration.kink(self.set)
        return None

    @property
    def cross_fitted(self) -> ConstraintSet | None:
        """The same plain set with its fitted terms cross-fitted, or None if that would change nothing."""
        for declaration in self.declarations:
            if declaration.cross_fitted is not None:
                return declaration.cross_fitted(self.set)
        return None

    @property
    def has_exempt_totals(self) -> bool:
        """Whether its linear constraints are too few to harm the confidence interval."""
        return any(declaration.exempt_totals for declaration in self.declarations)

    def stage_kind(self, sample: Sample) -> str:
        """The kind of stage that it is about, which the study must have."""
        kinds = list(dict.fromkeys(scope.kind for scope in self.scopes if isinstance(scope, At)))
        if not kinds:
            return default_stage(sample)
        if len(kinds) > 1:
            raise ModelError(f"{self.name} is about {listing(kinds)} at once. Give each stage a set of its own.")
        require_stage(kinds[0], sample, self.name)
        return kinds[0]

    def stages_in(self, arm: ArmData) -> list[StageName]:
        """The stages of an arm whose weights it constrains."""
        if self.arm_code(arm.sample) not in (None, arm.group.code) or not arm.weighted_stages:
            return []
        kind = self.stage_kind(arm.sample)
        if kind == OVERALL:
            return [StageName(OVERALL)]
        return [stage.name for stage in arm.weighted_stages if stage.name.kind == kind]

    def arm_code(self, sample: Sample) -> int | None:
        """The code of the one arm that ``.on`` confines it to, or None if it holds in every arm."""
        arm_scopes = [scope for scope in self.scopes if isinstance(scope, OnArm)]
        if not arm_scopes:
            return None
        codes = {scope.code(sample) for scope in arm_scopes}
        if len(codes) > 1:
            levels = listing(repr(scope.level) for scope in arm_scopes)
            raise ModelError(f"{self.name} is confined to {levels} at once, so it holds nowhere. Use one .on for each.")
        if self.is_joint:
            raise ModelError(f"{self.name} ties the arms together, so .on cannot confine it to one. Leave .on out.")
        return codes.pop()


def scoped_sets(model: ConstraintSet, held_fixed: Sequence[HeldFixed] = ()) -> list[ScopedSet]:
    """The model's plain sets, each with its scopes.

    ``held_fixed`` has what each of them worked out on the full sample, if the model has been stated there.
    """
    plain_sets = list(_plain_sets(model, ()))
    if len(held_fixed) != len(plain_sets):
        held_fixed = [HeldFixed() for _ in plain_sets]
    return [ScopedSet(number, plain, scopes, held_fixed[number]) for number, (plain, scopes) in enumerate(plain_sets)]


def _plain_sets(model: ConstraintSet, scopes: tuple[Scope, ...]) -> Iterator[tuple[ConstraintSet, tuple[Scope, ...]]]:
    if isinstance(model, Intersection):
        for member in model.members:
            yield from _plain_sets(member, scopes)
    elif isinstance(model, Confined):
        yield from _plain_sets(model.inner, (model.scope, *scopes))
    else:
        yield model, scopes


def holding_in(sets: Iterable[ScopedSet], sample: Sample, group: Group) -> list[ScopedSet]:
    """The sets that constrain an arm. None does at the treatment if the estimand does not weight the arm."""
    kinds = weighted_kinds(sample, group)
    if kinds:
        kinds.append(OVERALL)
    return [
        scoped
        for scoped in sets
        if scoped.arm_code(sample) in (None, group.code) and scoped.stage_kind(sample) in kinds
    ]


def doubted_stages(sets: Iterable[ScopedSet], arm: ArmData) -> list[StageName]:
    """The stages of an arm that any of the sets is about. With none, those that the estimand weights are left free."""
    names = list(dict.fromkeys(name for scoped in sets for name in scoped.stages_in(arm)))
    if names or not arm.group.weighted:
        return names
    return [arm.stage.name]


def is_staged(sets: Iterable[ScopedSet], sample: Sample) -> bool:
    """Whether results must tell the stages apart. They need not where just one treatment comes first and is doubted."""
    if sample.roles.selection is not None or sample.roles.panel is not None:
        return True
    return any(scoped.stage_kind(sample) != TREATMENT for scoped in sets)


def has_joint_set(sets: Iterable[ScopedSet]) -> bool:
    return any(scoped.is_joint for scoped in sets)


def stated_together(
    sets: Sequence[ScopedSet], sample: Sample, groups: Sequence[Group]
) -> list[tuple[Sequence[ScopedSet], Sequence[Group]]]:
    """The arms in lists that must be stated at once, each with its sets. A joint set sees all arms."""
    if has_joint_set(sets):
        return [(sets, groups)]
    return [(holding_in(sets, sample, group), [group]) for group in groups]


def take_counts(sets: Iterable[ScopedSet]) -> bool:
    """Whether an observation's count in a resample may stand in for its copies."""
    return all(scoped.is_declared(method) for scoped in sets for method in scoped.methods)


def take_blocks(sets: Sequence[ScopedSet]) -> bool:
    """Whether the sets can be stated for a whole block of resamples at once."""
    if lone_ball(sets) is not None:
        return True
    return take_counts(sets) and all(declaration.blocks for scoped in sets for declaration in scoped.declarations)


def odds_ratio_limits(sets: Sequence[ScopedSet]) -> RatioRange | None:
    """The range of every observation's odds ratio, if the sets say no more than that."""
    ranges = []
    for scoped in sets:
        ratios = scoped.ratios
        if ratios is None or not scoped.is_whole or len(scoped.methods) > 1:
            return None
        ranges.append(ratios)
    if not ranges:
        return None
    return RatioRange(max(ratios.least for ratios in ranges), min(ratios.most for ratios in ranges))


def lone_ball(sets: Sequence[ScopedSet]) -> BallShape | None:
    """The ball's shape, if the sets are a single ball over all of an arm's observations."""
    if len(sets) == 1 and sets[0].is_whole:
        return sets[0].ball
    return None
