"""Why a set is empty, and what would mend it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import round_up
from cvxsens.data.design import CONSTANT
from cvxsens.endpoints.endpoint import OTHER_SIDE, Endpoint
from cvxsens.errors import CvxsensError, InfeasibleError, argument, listing, python_only
from cvxsens.models.building import build_programs
from cvxsens.models.estimating_equations import EstimatingEquations
from cvxsens.models.scoped import ScopedSet, holding_in
from cvxsens.solve.optimiser import solve
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice

_MOST_TOLERANCE = 1000.0
FIND_LEAST_FEASIBLE = python_only("study.least_feasible(family) finds", "Several values after the model's flag show")


def explain_empty(empties: Sequence[Endpoint]) -> InfeasibleError:
    """From one empty endpoint for each arm that has one. The arm that needs the most tolerance is explained."""
    least, last_empty, empty = max(((*_least_tolerance(each), each) for each in empties), key=lambda each: each[0])
    sets = _sets_of(empty)
    for candidate in list(sets):
        rest = [each for each in sets if each is not candidate]
        if rest and (smaller := _empty_under(rest, empty)):
            sets, empty = rest, smaller
    names = tuple(each.name for each in sets)
    clash = f"{names[0]} cannot be met" if len(names) == 1 else f"{' and '.join(names)} cannot be met together"
    message = f"The set is empty (infeasible) in {empty.label}: {clash}."
    if others := [each.label for each in empties if each.label != empty.label]:
        message += f" It is also empty in {listing(others)}."
    if crossed := int(empty.program.region.n_crossed[0]):
        message += (
            f" The limits cross for {crossed:,} observations: the lower, which is at least 0, is above the upper."
        )

    has_equations = any(isinstance(each.set, EstimatingEquations) for each in sets)
    tolerance = round_up(least) if least < np.inf else None
    terms = _terms_at_fault(last_empty or empty)
    if terms:
        message += f" The terms at fault, the worst first: {listing(terms)}."
    if tolerance is not None:
        message += (
            " The least tolerance that would do is "
            + argument("estimating_equations", tolerance, python=f"tolerance={tolerance:g}")
            + "; or use fewer terms, or looser limits."
        )
    elif has_equations:
        message += (
            " No tolerance would do, because the other sets or the weights' total are at fault: loosen the limits."
        )
    else:
        message += " " + (empty.solution.message or f"Loosen {'it' if len(names) == 1 else 'one of them'}.")
    message += " " + FIND_LEAST_FEASIBLE + " the least parameter at which a family is not empty."
    table = empty.program.arms[0].sample.table
    at_fault = [name for name in table.names if any(f"{name}[" in term or f"({name})" in term for term in terms)]
    message += table.spelling_hint([*(name for each in sets for name in each.split_by), *at_fault])
    level = empty.program.arms[0].group.level if len(empty.program.arms) == 1 else None
    return InfeasibleError(message, level, names, terms, tolerance)


def _sets_of(empty: Endpoint) -> list[ScopedSet]:
    arms = empty.program.arms
    return [
        each for each in empty.program.sets.values() if any(holding_in([each], arm.sample, arm.group) for arm in arms)
    ]


def _empty_under(sets: Sequence[ScopedSet], like: Endpoint, in_doubt: bool = False) -> Endpoint | None:
    """The endpoint under other sets, if those are proved empty.

    With ``in_doubt`` the other side is tried too, and it is enough that the sets are not proved to have members.
    """
    for stated in [like.stated, [(arm, OTHER_SIDE[side]) for arm, side in like.stated]][: 1 + in_doubt]:
        try:
            programs = [each for each in build_programs(sets, stated) if set(each.places) & set(like.program.places)]
            for program in programs:
                solution = solve(program, like.sign, SolverChoice())
                if solution.outcome >= (Status.FAILED if in_doubt else Status.INFEASIBLE):
                    return replace(like, program=program, solution=solution, stated=stated)
        except CvxsensError:  # Without its companions a set may make no sense, and that proves nothing.
            return None
        if "side" not in programs[0].reads:
            break
    return None


def _least_tolerance(empty: Endpoint) -> tuple[float, Endpoint | None]:
    """The least that serves one arm (infinite if none does), and the proof of emptiness just below it."""
    sets = _sets_of(empty)
    if not any(isinstance(each.set, EstimatingEquations) for each in sets):
        return np.inf, None

    def empty_at(tolerance: float) -> Endpoint | None:
        return _empty_under([_loosened(each, tolerance) for each in sets], empty, in_doubt=True)

    if proof := empty_at(_MOST_TOLERANCE):
        return np.inf, proof
    low, high = 1e-9, _MOST_TOLERANCE
    while high > low * (1 + 1e-4):
        middle = float(np.sqrt(low * high))
        if found := empty_at(middle):
            low, proof = middle, found if found.solution.outcome is Status.INFEASIBLE else proof
        else:
            high = middle
    return high, proof


def _loosened(scoped: ScopedSet, tolerance: float) -> ScopedSet:
    if not isinstance(scoped.set, EstimatingEquations):
        return scoped
    looser = copy.copy(scoped.set)
    arguments.settle(looser, tolerance=max(scoped.set.tolerance, tolerance))
    return replace(scoped, set=looser)


def _terms_at_fault(empty: Endpoint) -> tuple[str, ...]:
    """The terms that carry the proof of emptiness. The constant is in nearly every proof, so it is named only alone."""
    blame = {key: each.influence for key, each in empty.solution.multipliers(0).items()}
    ranked = sorted((key for key in blame if blame[key] > 1e-4 * max(blame.values())), key=lambda key: -blame[key])
    names = [key.term for key in ranked if key.label or key.stratum]
    return tuple(dict.fromkeys(name for name in names if name != CONSTANT)) or (
        ("the weights' total",) if names else ()
    )
