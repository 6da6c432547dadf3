"""The settings and scalings with which a conic solver is tried, in order, until one of its answers is certified."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from cvxsens.solve import solvers
from cvxsens.solve.scaled import ScaledProgram

_ECOS_SCALES = (0.03, 0.1, 0.05, 0.015, 0.2, 0.07, 0.4, 0.02)
"""ECOS's line search stalls on many exponential cones, early and by chance, so another scale often gets through."""


@dataclass(frozen=True)
class Attempt:
    """One way to put a program to a solver."""

    settings: dict[str, object]
    sizes: Literal["guessed", "seen", "stated"] = "guessed"
    """The variables are scaled by a guess at their sizes, by those seen in the last answer, or not at all."""
    objective_scale: float = 1.0
    is_last_resort: bool = False


def usual_attempt(solver: str) -> Attempt:
    return Attempt(solvers.SETTINGS.get(solver, [{}])[0])


def attempts(solver: str, scaled: ScaledProgram, *, is_named: bool) -> Iterator[Attempt]:
    """``is_named`` says that the user chose the solver."""
    usual, *refined = solvers.SETTINGS.get(solver, [{}])
    has_exponential_cones = any(cones.kind == "exponential" for cones in scaled.form.cones)
    scales = _ECOS_SCALES if has_exponential_cones and solver == "ECOS" else (1.0,)
    if solver == "CLARABEL" and not is_named:
        yield Attempt(usual | solvers.QUICK_CLARABEL)
    for scale in scales:
        yield Attempt(usual, objective_scale=scale)
    if solver in solvers.TOO_ROUGH:
        return
    for _ in range(2):
        yield Attempt(usual, "seen", scales[0])
    for number, settings in enumerate(refined):
        yield Attempt(settings, is_last_resort=number > 0)
    if refined:
        yield Attempt(refined[0], "seen", is_last_resort=True)
    if has_exponential_cones:
        yield Attempt(usual, objective_scale=1.0 if solver == "ECOS" else 0.03, is_last_resort=True)
    if len(scaled.sizes):
        yield Attempt(usual, "stated", is_last_resort=True)
