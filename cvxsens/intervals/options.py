"""The keyword arguments that every analysis shares, checked."""

from __future__ import annotations

import inspect
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypedDict, TypeVar, get_type_hints

from cvxsens import arguments
from cvxsens.data.limits import MOST_RESAMPLES
from cvxsens.errors import ModelError, suggestion
from cvxsens.solve.solvers import SolverChoice


class Same(TypedDict, total=False):
    """The keyword arguments of `Study.bounds`, which the other analyses take too."""

    n_boot: int
    level: float
    seed: int | None
    n_jobs: int
    solver: str | None
    solver_options: Mapping[str, object] | None
    progress: bool | None
    interval: str


Method = TypeVar("Method", bound=Callable[..., object])


def showing_options(method: Method) -> Method:
    """Spell out a method's ``**same`` for ``help``, notebooks and the reference. An editor reads them from `Same`."""
    signature = inspect.signature(method)
    *own, _ = signature.parameters.values()
    defaults = inspect.signature(Options.of).parameters
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name].default, annotation=kind)
        for name, kind in get_type_hints(Same).items()
    ]
    vars(method)["__signature__"] = signature.replace(parameters=[*own, *options])
    return method


@dataclass(frozen=True)
class Options:
    n_boot: int
    level: float
    """The confidence level."""
    seed: int | None
    n_jobs: int
    choice: SolverChoice
    progress: bool | None
    interval: str

    @classmethod
    def of(
        cls,
        n_boot: object = 0,
        level: object = 0.95,
        seed: object = None,
        n_jobs: object = 1,
        solver: object = None,
        solver_options: object = None,
        progress: object = None,
        interval: object = "auto",
        **unknown: object,
    ) -> Options:
        """Resamples that are given no seed get a fresh one, so that the result can report it."""
        for name in unknown:
            raise ModelError(f"There is no option {name!r}. {suggestion(name, list(Same.__annotations__))}")
        n_resamples = _checked_n_boot(n_boot)
        if seed is None and n_resamples:
            seed = secrets.randbelow(2**32)
        return cls(
            n_boot=n_resamples,
            level=arguments.number("level", level, 1e-6, 1, "It is a proportion: 0.95 for a 95% interval."),
            n_jobs=_checked_n_jobs(n_jobs),
            progress=None if progress is None else arguments.flag("progress", progress),
            interval=arguments.choice("interval", interval, ("auto", "percentile")),
            seed=None if seed is None else arguments.whole_number("seed", seed, 0),
            choice=SolverChoice.of(solver, solver_options),
        )


def _checked_n_boot(n_boot: object) -> int:
    number = arguments.whole_number("n_boot", n_boot, 0)
    if number > MOST_RESAMPLES:
        raise arguments.refusal(
            "n_boot", f"is past the limit of {MOST_RESAMPLES:,}. A few thousand resamples are enough."
        )
    return number


def _checked_n_jobs(n_jobs: object) -> int:
    if n_jobs is None:
        return 1
    number = arguments.whole_number("n_jobs", n_jobs, -1024)
    if number == 0:
        raise arguments.refusal("n_jobs", "cannot be 0. Use 1 for one process, or -1 for every core.")
    return number
