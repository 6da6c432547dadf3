"""How much confounding must be allowed, to make up for omitting each measured term."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

from cvxsens.analyses.balance import design_at
from cvxsens.analyses.calibration import columns_by_name
from cvxsens.analyses.search import Family, Hypothesis, Path, typical_values
from cvxsens.analyses.sensitivity import search_bounds
from cvxsens.analyses.walk import Walk
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.setup import set_up
from cvxsens.arms.specification import Specification
from cvxsens.arms.stage import FOLLOW_UP, OVERALL, SELECTION, TREATMENT, chosen_stage, default_stage
from cvxsens.data.sample import Roles
from cvxsens.endpoints.solving import nominal_estimate
from cvxsens.errors import CvxsensError, CvxsensWarning, ModelError, argument, series, warned
from cvxsens.models.base import ConstraintSet, name_of
from cvxsens.models.scoped import ScopedSet, scoped_sets
from cvxsens.models.scopes import At
from cvxsens.nuisance.given import Given
from cvxsens.results.calibration import Calibration, Omissions
from cvxsens.results.report import family_name
from cvxsens.solve.solvers import SolverChoice

_TERMS_OF = {SELECTION: "selection", TREATMENT: "covariates", FOLLOW_UP: "censoring"}


def with_omissions(
    of_odds: Calibration,
    study: Specification,
    arms: Arms,
    estimand: Estimand,
    family: Family,
    by: str,
    stage: str,
    bracket: object,
) -> Calibration:
    """The calibration with the estimate without each term, and the parameter that makes up for it."""
    if stage == TREATMENT and isinstance(arms.fits.recipe.weighting, Given):
        raise ModelError(
            "Given weights cannot be refitted without a term, so there is no estimate without it. Let the study fit "
            "its weights, or leave " + argument("calibrate_bounds", python="family") + " out."
        )
    if stage != default_stage(arms.sample):
        family = _about(stage, family)
    roles = arms.sample.roles
    whole = Walk(family, arms, estimand, SolverChoice(), bracket)
    whole.bounds_at(whole.path.start)  # A family that does not suit the study is an error, and not a note on each term.
    estimate = nominal_estimate(arms, estimand)

    estimates = {}
    values = {}
    notes = []
    for name, columns in columns_by_name(design_at(arms, stage), by).items():
        estimates[name] = values[name] = math.nan
        try:
            with warnings.catch_warnings():  # They would be about a study that is wrong on purpose.
                warnings.simplefilter("ignore", CvxsensWarning)
                walk = Walk(family, *set_up(study, _without(roles, stage, columns)), SolverChoice(), bracket)
                estimates[name] = nominal_estimate(walk.arms, walk.estimand)
                values[name], _ = search_bounds(walk, Hypothesis(estimate, None))
        except CvxsensError as error:
            notes += warned([f"Without {roles.labels.term(name)} there is no figure. " + str(error)])
            continue
        if walk.is_near_empty(values[name], rel_tol=1e-5, abs_tol=1e-9):
            notes.append("Some figures only mark where the set stops being empty: the bounds reach the estimate there.")
    if arms.fits.recipe.uses_learners:
        notes.append("A learner's estimate moves with any refit, so a small figure for a term may be only noise.")

    parameter = whole.parameter.name
    member = typical_values(whole.path)[-1]
    name = family_name(name_of(family(member)), parameter, member)
    omissions = Omissions(parameter, name, whole.family_in_words(), is_falling=whole.path.stop < whole.path.start)
    return of_odds._with_omissions(omissions, estimates, values, notes)  # noqa: SLF001


def stage_to_calibrate(family: Family, stage: str | None, arms: Arms, bracket: object) -> str:
    """The stage that the family's parameter is about, if its sets name one. No other could make up for an omission."""
    path = Path.of(family.parameter(), bracket)
    first, second = (scoped_sets(family(value)) for value in typical_values(path))
    varied = [scoped for scoped, other in zip(first, second, strict=False) if scoped.name != other.name] or first
    kinds = {scoped.stage_kind(arms.sample) for scoped in varied} - {OVERALL}
    chosen = chosen_stage(stage, arms.sample)
    if chosen in kinds or not kinds or not _names_a_stage(first):
        return chosen
    if stage is None and len(kinds) == 1:
        return kinds.pop()
    raise ModelError(
        f"The family's parameter is about {series(sorted(kinds))}, so it cannot make up for a term of {chosen}. Name "
        f"its own stage, as in stage={min(kinds)!r}."
    )


def _names_a_stage(sets: Sequence[ScopedSet]) -> bool:
    return any(isinstance(scope, At) for scoped in sets for scope in scoped.scopes)


def _about(stage: str, family: Family) -> Family:
    def at_stage(value: float) -> ConstraintSet:
        model = family(value)
        return model if _names_a_stage(scoped_sets(model)) else model.at(stage)

    return Family(at_stage)


def _without(roles: Roles, stage: str, columns: list[int]) -> Roles:
    role = _TERMS_OF[stage]
    terms = replace(getattr(roles, role), omitted=tuple(columns))
    return replace(roles, **{role: terms})
