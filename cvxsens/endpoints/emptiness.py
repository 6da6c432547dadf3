"""Why a set is empty, and what would mend it."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import round_up
from cvxsens.data.design import CONSTANT
from cvxsens.endpoints.endpoint import OTHER_SIDE, Endpoint
from cvxsens.errors import CvxsensError, InfeasibleError, argument, listing, python_only, sentences
from cvxsens.models.building import build_programs
from cvxsens.models.estimating_equations import EstimatingEquations
from cvxsens.models.scoped import ScopedSet, holding_in
from cvxsens.solve.optimiser import solve
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice

_LEAST_TOLERANCE = 1e-9
_MOST_TOLERANCE = 1000.0
FIND_LEAST_FEASIBLE = python_only("study.least_feasible(family) finds", "Several values after the model's flag show")


@dataclass(frozen=True)
class _Remedy:
    """What a tolerance on the estimating equations would do for an ``empty`` endpoint."""

    empty: Endpoint
    tolerance: float
    """The least at which the set has members; infinite if there is none."""
    just_below: Endpoint | None = None
    """The endpoint at the greatest tolerance that was proved too small."""


def explain_empty(empties: Sequence[Endpoint]) -> InfeasibleError:
    """From one empty endpoint for each arm that has one. The arm that needs the most tolerance is explained."""
    remedy = max(map(_remedy_for, empties), key=lambda remedy: remedy.tolerance)
    sets, empty = _clashing_sets(remedy.empty)
    names = tuple(scoped.name for scoped in sets)
    terms = _terms_at_fault(remedy.just_below or empty)
    tolerance = round_up(remedy.tolerance) if remedy.tolerance < np.inf else None

    clash = f"{names[0]} cannot be met" if len(names) == 1 else f"{' and '.join(names)} cannot be met together"
    said = [f"The set is empty (infeasible) in {empty.label}: {clash}."]
    other_labels = [other.label for other in empties if other.label != empty.label]
    if other_labels:
        said.append(f"It is also empty in {listing(other_labels)}.")
    n_crossed = int(empty.program.region.n_crossed[0])
    if n_crossed:
        said.append(
            f"The limits cross for {n_crossed:,} observations: the lower, which is at least 0, is above the upper."
        )
    if terms:
        said.append(f"The terms at fault, the worst first: {listing(terms)}.")
    said.append(_advice(sets, empty, tolerance))
    said.append(FIND_LEAST_FEASIBLE + " the least parameter at which a family is not empty.")

    arms = empty.program.arms
    level = arms[0].group.level if len(arms) == 1 else None
    return InfeasibleError(sentences(*said) + _spelling_hint(empty, sets, terms), level, names, terms, tolerance)


def _advice(sets: Sequence[ScopedSet], empty: Endpoint, tolerance: float | None) -> str:
    if tolerance is not None:
        least = argument("estimating_equations", tolerance, python=f"tolerance={tolerance:g}")
        return "The least tolerance that would do is " + least + "; or use fewer terms, or looser limits."
    if _has_equations(sets):
        return "No tolerance would do, because the other sets or the weights' total are at fault: loosen the limits."
    if empty.solution.message:
        return empty.solution.message
    return "Loosen it." if len(sets) == 1 else "Loosen one of them."


def _spelling_hint(empty: Endpoint, sets: Sequence[ScopedSet], terms: Sequence[str]) -> str:
    """A level that is spelt in two ways can leave one spelling with too few observations to balance."""
    table = empty.program.arms[0].sample.table
    columns = [name for scoped in sets for name in scoped.split_by]
    columns += [name for name in table.names if any(f"{name}[" in term or f"({name})" in term for term in terms)]
    return table.spelling_hint(columns)


def _has_equations(sets: Sequence[ScopedSet]) -> bool:
    return any(isinstance(scoped.set, EstimatingEquations) for scoped in sets)


def _sets_of(empty: Endpoint) -> list[ScopedSet]:
    """Those that hold in any of its arms."""
    program = empty.program
    return [
        scoped
        for scoped in program.sets.values()
        if any(holding_in([scoped], arm.sample, arm.group) for arm in program.arms)
    ]


def _clashing_sets(empty: Endpoint) -> tuple[list[ScopedSet], Endpoint]:
    """Leave out each set in turn, for as long as the others still cannot be met. The endpoint is that of those left."""
    sets = _sets_of(empty)
    for candidate in list(sets):
        others = [scoped for scoped in sets if scoped is not candidate]
        if not others:
            break
        for solved in _solved_under(others, empty, both_sides=False):
            if solved.solution.outcome is Status.INFEASIBLE:
                sets = others
                empty = solved
                break
    return sets, empty


def _solved_under(sets: Sequence[ScopedSet], like: Endpoint, both_sides: bool) -> Iterator[Endpoint]:
    """The endpoint's arms under other sets; and with ``both_sides`` on their other side too, if the sets read it."""
    sidings = [like.stated]
    if both_sides:
        sidings.append([(arm, OTHER_SIDE[side]) for arm, side in like.stated])
    for stated in sidings:
        try:
            programs = build_programs(sets, stated)
            programs = [program for program in programs if set(program.places) & set(like.program.places)]
            for program in programs:
                yield replace(like, program=program, solution=solve(program, like.sign, SolverChoice()), stated=stated)
        except CvxsensError:  # Without its companions a set may make no sense, and that proves nothing.
            return
        if "side" not in programs[0].reads:
            return


def _remedy_for(empty: Endpoint) -> _Remedy:
    """Bisect on the logarithm of the tolerance. One is too small unless the set is proved to have members."""
    sets = _sets_of(empty)
    if not _has_equations(sets):
        return _Remedy(empty, np.inf)

    def unmet_at(tolerance: float) -> Endpoint | None:
        loosened = [_loosened(scoped, tolerance) for scoped in sets]
        solved = _solved_under(loosened, empty, both_sides=True)
        return next((endpoint for endpoint in solved if endpoint.solution.outcome >= Status.FAILED), None)

    just_below = unmet_at(_MOST_TOLERANCE)
    if just_below is not None:
        return _Remedy(empty, np.inf, just_below)
    low = _LEAST_TOLERANCE
    high = _MOST_TOLERANCE
    while high > low * (1 + 1e-4):
        middle = float(np.sqrt(low * high))
        unmet = unmet_at(middle)
        if unmet is None:
            high = middle
            continue
        low = middle
        if unmet.solution.outcome is Status.INFEASIBLE:
            just_below = unmet
    return _Remedy(empty, high, just_below)


def _loosened(scoped: ScopedSet, tolerance: float) -> ScopedSet:
    if not isinstance(scoped.set, EstimatingEquations):
        return scoped
    looser = copy.copy(scoped.set)
    arguments.settle(looser, tolerance=max(scoped.set.tolerance, tolerance))
    return replace(scoped, set=looser)


def _terms_at_fault(empty: Endpoint) -> tuple[str, ...]:
    """The terms that carry the proof of emptiness. The constant is in nearly every proof, so it is named only alone."""
    influences = {key: multiplier.influence for key, multiplier in empty.solution.multipliers(0).items()}
    negligible = 1e-4 * max(influences.values(), default=0.0)
    worst_first = sorted(influences, key=lambda key: -influences[key])
    terms = dict.fromkeys(
        key.term for key in worst_first if influences[key] > negligible and (key.label or key.stratum)
    )
    if list(terms) == [CONSTANT]:
        return ("the weights' total",)
    return tuple(term for term in terms if term != CONSTANT)
