"""Which solvers there are, and the settings and limits that each needs."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import cvxpy as cp

from cvxsens.cvx.runtime import KNOWN_SOLVERS
from cvxsens.errors import ModelError, SolverError, argument, install_command, listing, suggestion

Settings = dict[str, Any]
"""A solver's own options by name. Some hold a group of further options."""

PREFERRED = tuple(name for name in ("CLARABEL", "ECOS", "SCS", "HIGHS") if name != "ECOS" or find_spec("ecos"))
"""The best supported solvers. All come with cvxsens, except ECOS on the platforms for which it has no wheel."""

_IN_THE_EXTRA = ("CVXOPT", "ECOS", "GLPK", "PIQP", "QOCO")

SECONDS = 30
"""The time limit of one solve, which gains a second for each thousand entries of its matrix."""

SOLVES_IN_ALL = 10
"""With all its retries and rounds of cuts, one endpoint may take as long as this many solves."""

_SIMPLEX = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


def _clarabel(tolerance: float) -> Settings:
    # Once Clarabel has started threads, a process that the user forks would wait for them for ever.
    return {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance, "max_threads": 1}


# The solvers' defaults are too loose for the checks. Later entries refine an answer that did not pass.
SETTINGS: dict[str, list[Settings]] = {
    "CLARABEL": [
        {**_clarabel(tolerance=1e-9), "max_iter": 200},
        {**_clarabel(tolerance=1e-11), "max_iter": 500, "max_step_fraction": 0.8},
    ],
    "ECOS": [
        {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9, "max_iters": 300},
        {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11, "max_iters": 1000},
    ],
    "SCS": [
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 3_000},
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 3_000, "adaptive_scale": False, "scale": 1.0},
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000},
        {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iters": 100_000},
    ],
    "HIGHS": [_SIMPLEX],
    "SCIPY": [{"scipy_options": {"method": "highs", **_SIMPLEX}}],
    "QOCO": [{"abstol": tolerance, "reltol": tolerance, "max_iters": 200} for tolerance in (1e-9, 1e-11)],
    "PIQP": [{"eps_abs": 1e-9, "eps_rel": 1e-10, "eps_duality_gap_rel": 1e-10, "max_iter": 250}],
    "CVXOPT": [
        {"abstol": tolerance, "reltol": tolerance, "feastol": tolerance, "max_iters": 100}
        for tolerance in (1e-8, 1e-7, 1e-9)
    ],
    "OSQP": [{"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000}],
    "PROXQP": [{"max_iter": 100}],
}

QUICK_CLARABEL = {"iterative_refinement_enable": False, "equilibrate_enable": False, "max_iter": 60}
"""The automatic method tries this first: the matrices come scaled, and the checks catch what refinement would."""


@dataclass(frozen=True)
class TimeOption:
    """The name of a solver's time limit, and of the group of options that holds it, if one does."""

    name: str
    group: str | None = None

    def set_in(self, settings: Settings, seconds: float) -> None:
        if self.group is not None:
            settings = settings.setdefault(self.group, {})
        settings[self.name] = seconds


# The other solvers have only their limit on iterations.
TIME_OPTIONS = {
    "CLARABEL": TimeOption("time_limit"),
    "SCS": TimeOption("time_limit_secs"),
    "HIGHS": TimeOption("time_limit"),
    "OSQP": TimeOption("time_limit"),
    "SCIPY": TimeOption("time_limit", group="scipy_options"),
    "SCIP": TimeOption("limits/time", group="scip_params"),
}

TOO_ROUGH = {
    name: f". {name} is made for quadratic programs, and often does not converge on linear ones such as this. "
    f"Use one of {listing(PREFERRED)}"
    for name in ("OSQP", "PROXQP")
}


@dataclass(frozen=True)
class SolverChoice:
    """A user's solver and its options; no name means the fastest exact method."""

    name: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: object, options: object) -> SolverChoice:
        if options is not None and not isinstance(options, Mapping):
            raise ModelError(f"solver_options must be a dict of the solver's own options, not {options!r}.")
        if name is None or (isinstance(name, str) and name.lower() == "auto"):
            if options:
                raise ModelError("solver_options belong to one solver. Name it too, as in solver='CLARABEL'.")
            return cls()
        if not isinstance(name, str):
            raise ModelError(f"solver must be a name such as 'CLARABEL', or None, not {name!r}.")
        if name.upper() in installed():
            return cls(name.upper(), dict(options or {}))
        if name.upper() in KNOWN_SOLVERS:
            raise _not_installed(name.upper())
        raise UnknownSolverError(f"There is no solver {name!r}. {suggestion(name, installed())}")

    def time_limit(self, name: str, entries: int) -> float:
        """The seconds that one solve may take: the user's limit, else one that grows with the matrix."""
        if name in TIME_OPTIONS:
            groups = [value for value in self.options.values() if isinstance(value, Mapping)]
            for options in [self.options, *groups]:
                given = options.get(TIME_OPTIONS[name].name)
                if isinstance(given, int | float):
                    return given or math.inf  # A limit of 0 means that there is none.
        return SECONDS + entries // 1000

    def options_for(self, name: str, settings: Settings, seconds: float) -> Settings:
        """A fresh copy of the settings, with the time limit. A user's options hold over both, at any depth."""
        merged = copy.deepcopy(settings)
        if name in TIME_OPTIONS and seconds < math.inf:
            TIME_OPTIONS[name].set_in(merged, float(seconds))
        for option, value in self.options.items():
            if isinstance(value, Mapping):
                for grouped_option in value:  # cvxpy refuses an option that comes both in a group and beside it.
                    merged.pop(grouped_option, None)
                merged[option] = {**merged.get(option, {}), **value}
            else:
                merged[option] = value
        return merged


class UnknownSolverError(SolverError, ModelError):
    """A misspelt solver is both a bad argument and a solver that cannot be had."""


class MismatchError(SolverError):
    """The solver does not support the model's cones, so no resample would fare better."""


@functools.cache
def installed() -> tuple[str, ...]:
    """The installed solvers, the best supported first."""
    names = set(cp.installed_solvers())
    preferred = [name for name in PREFERRED if name in names]
    others = sorted(names - set(PREFERRED))
    return (*preferred, *others)


def _not_installed(name: str) -> SolverError:
    remedy = "install it"
    if name in _IN_THE_EXTRA:
        remedy = f"run: {install_command('solvers')} (this needs a C compiler where ECOS has no wheel)"
    return SolverError(f"The solver {name} is not installed. Use one of {listing(installed())}, or {remedy}.")


def mismatch(cause: str, others: str) -> MismatchError:
    """The error for a solver that does not suit the model. ``others`` names those that do."""
    return MismatchError(f"{cause} Use {others}, or " + argument("solver", None, python="leave solver=None") + ".")


def without_duals(name: str) -> MismatchError:
    cause = f"{name} gives no dual values for this model, and without them its answer cannot be checked."
    return mismatch(cause, f"one of {listing(PREFERRED)}")


def out_of_time(name: str, seconds: float, solves: int = 1) -> str:
    """Why a solver stopped, and the remedy. It was given ``solves`` times the ``seconds`` of one solve."""
    stopped = f"it stopped at its time limit of {seconds:g} seconds"
    if solves > 1:
        stopped += f" a solve, which allows {solves * seconds:g} for all its attempts"
    if name not in TIME_OPTIONS:
        return f"{stopped}. {name} has no option to raise it, but CLARABEL has 'time_limit'"
    suggested: Settings = {}
    TIME_OPTIONS[name].set_in(suggested, math.ceil(10 * seconds))
    return f"{stopped}. To raise it, pass solver={name!r}, solver_options={suggested}"


def more_steps(name: str) -> str:
    """How to raise a solver's limit on iterations, as an aside in a message. It is empty if no such limit was set."""
    if name in SETTINGS:
        for option in ("max_iter", "max_iters"):
            if option in SETTINGS[name][0]:
                return f" (to raise it, pass solver={name!r} with a greater {option!r} in solver_options)"
    return ""
