"""Which flags go together."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection

import cvxsens as cs
from cvxsens.cli.models import MODELS, named_models
from cvxsens.cli.target import READING_OPTIONS
from cvxsens.cli.wording import flag_for

_NEEDS = {
    "divergence_kind": "divergence",
    "lipschitz_on": "lipschitz",
    "equation_terms": "estimating_equations",
    "equation_target": "estimating_equations",
    "null": "sensitivity_value",
    "margin": "sensitivity_value",
    "bracket": "sensitivity_value",
    "restricted_mean": "event",
    "risk": "event",
    "curves": "event",
    "differences": "by",
    "against": "policy",
    "at": "conditional",
    "folds": "doubly_sharp",
    "repeats": "doubly_sharp",
    "cause": "event",
    "target_weights": "target",
    **{f"target_{option}": "target" for option in READING_OPTIONS},
}
_ONE_EFFECT = ("sensitivity_value", "calibrate_bounds", "leave_one_out", "binding", "worst_case_plot")
_OTHER_MODELS = tuple(name for name in MODELS if name != "odds_ratio")
_NOT_WITH_PAIRWISE = (*_ONE_EFFECT, "calibrate", "by", "conditional", "doubly_sharp")
# A flag, those that it cannot be given with, and why.
_CLASHES = (
    ("by", _ONE_EFFECT, "That is about one effect. Pick a subgroup with --among"),
    ("curves", _ONE_EFFECT, "That is about one effect. Pick a time with --risk, and leave --curves out"),
    ("conditional", _ONE_EFFECT, "That is about one effect. Pick a subgroup with --among"),
    ("cause", ("quantile", "restricted_mean"), "With competing events, use --risk or --curves"),
    ("quantile", ("policy", "conditional"), "That is a sum over observations, and a quantile is not"),
    ("conditional", ("policy",), "It is a regression of the effect of one level against another"),
    ("curves", ("effect",), "A curve is one arm's survival, not an effect"),
    ("doubly_sharp", _OTHER_MODELS, "Doubly sharp bounds are for the odds-ratio model alone"),
    ("doubly_sharp", ("n_boot", "interval"), "Its Wald interval needs no resamples"),
    ("doubly_sharp", ("solver", "binding", "worst_case_plot"), "It solves no program for weights"),
    ("doubly_sharp", ("leave_one_out",), "It has only one model"),
    ("doubly_sharp", ("calibrate_bounds",), "That is for bounds from weights. Use --calibrate or --quantile-balancing"),
    ("doubly_sharp", ("outcome_model", "unstabilized"), "It has its own estimator, with its own outcome fits"),
    ("doubly_sharp", ("bracket",), "It searches every gamma"),
)


class UsageError(cs.CvxsensError):
    """The flags are wrong, whatever the file holds."""


def check_combination(flags: Namespace, given: Collection[str]) -> None:
    """Refuse the first mistake that the flags make."""
    _require_roles(flags)
    _check_pairs_of_flags(given)
    _check_models(flags)
    _check_estimand(flags, given)
    _check_stages(flags, given)


def _require_roles(flags: Namespace) -> None:
    if flags.outcome is None:
        raise UsageError("Name the outcome's column with --outcome. See cvxsens --help.")
    if flags.treatment is None and flags.estimand not in ("mean", "nonrespondent_mean"):
        raise UsageError("Name the treatment's column with --treatment. For missing outcomes, use --estimand mean.")


def _check_pairs_of_flags(given: Collection[str]) -> None:
    for name, excluded, reason in _CLASHES:
        for other in excluded:
            if name in given and other in given:
                raise UsageError(f"{flag_for(name)} cannot go with {flag_for(other)}. {reason}.")
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            raise UsageError(f"{flag_for(name)} needs {flag_for(needed)}.")


def _check_models(flags: Namespace) -> None:
    if flags.doubly_sharp is not None and bool(flags.doubly_sharp) == bool(flags.odds_ratio):
        raise UsageError("Give the values of gamma once, after --doubly-sharp or after --odds-ratio.")
    models = named_models(flags)
    if not models:
        raise UsageError("Name at least one model, as in --odds-ratio 1 1.5 2. See cvxsens --help.")
    if flags.leave_one_out and len(models) < 2:
        raise UsageError("--leave-one-out needs two or more models, as in --odds-ratio 2 --estimating-equations.")
    varied = [flag_for(name) for name, values in models.items() if len(values) > 1]
    if len(varied) > 1:
        raise UsageError(f"Only one model may have several values, and {' and '.join(varied)} do.")


def _check_estimand(flags: Namespace, given: Collection[str]) -> None:
    if flags.contrast and len(dict(flags.contrast)) < len(flags.contrast):
        raise UsageError("--contrast names a level twice. Give each level one coefficient.")
    names_statistic = any(name in given for name in ("restricted_mean", "risk", "quantile"))
    if flags.event is not None and not flags.curves and not names_statistic:
        raise UsageError(
            "With --event the outcome is a censored time, whose mean cannot be estimated without a horizon. Give one "
            "with --restricted-mean or --risk, times with --curves, or a level with --quantile. With --cause, use "
            "--risk or times."
        )
    for name in _NOT_WITH_PAIRWISE:
        if flags.estimand == "pairwise" and name in given:
            raise UsageError(
                f"{flag_for(name)} is about one effect. Pick a pair with --contrast A=1 B=-1, not pairwise."
            )


def _check_stages(flags: Namespace, given: Collection[str]) -> None:
    has_target = "target" in given or "target_means" in given
    for name in ("target_terms", "selection_gamma"):
        if name in given and not has_target:
            raise UsageError(f"{flag_for(name)} needs --target or --target-means.")
    if flags.target_means and len(dict(flags.target_means)) < len(flags.target_means):
        raise UsageError("--target-means names a column twice. Give each column one mean.")
    for name in ("overlap", "trim"):
        if name in given and has_target:
            raise UsageError(
                f"{flag_for(name)} cannot go with a target. It picks people by their propensity scores, and those in "
                "a target have none. Narrow the target with --among."
            )
    if "curves" in given and "policy" in given and "panel" not in given:
        raise UsageError(
            "--curves cannot go with --policy. A curve is one arm's survival, and a rule is an arm only with --panel."
        )
