"""Ask the study for what the flags want."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import pandas as pd

import cvxsens as cs
from cvxsens.cli.models import Family
from cvxsens.cli.study import Description, load_study
from cvxsens.data.table import clean
from cvxsens.errors import sentences
from cvxsens.results.context import Result, methods_of_run

_ON_THE_SCALE_OF_ODDS = ("odds_ratio", "quantile_balancing", "follow_up_gamma", "selection_gamma")


@dataclass(frozen=True)
class Findings:
    """Everything that one run prints, writes or draws."""

    study: cs.Study
    table: cs.BoundsTable
    """A row for each of the varied model's values, and for each subgroup, time or point if there are any."""
    description: Description
    parameter: str | None = None
    stage: str | None = None
    """The stage that the varied model names, if it names one."""
    values: tuple[float, ...] = ()
    differences: cs.BoundsTable | None = None
    sensitivity: cs.SensitivityValue | None = None
    calibration: cs.Calibration | None = None
    marks: cs.Calibration | None = None
    """The calibration, if it is on the scale of the table's parameter."""
    leave_one_out: cs.BoundsTable | None = None
    worst_case: cs.Bounds | None = None
    wants_binding: bool = False
    wants_methods: bool = False
    diagnosis: cs.InfeasibleError | None = None
    """Why the set is empty, if no row has bounds."""

    @property
    def notes(self) -> list[str]:
        results = [self.table, self.sensitivity, self.calibration, self.worst_case]
        notes = [note for result in results if result is not None for note in result.notes]
        if self.leave_one_out is not None:
            notes += ["Leaving out each model: " + note for note in self.leave_one_out.notes if note not in notes]
        if self.diagnosis is not None:
            notes.append(str(self.diagnosis))
        return list(dict.fromkeys(notes))

    @property
    def methods(self) -> str:
        others: list[Result | None] = [self.differences, self.sensitivity, self.calibration, self.leave_one_out]
        return methods_of_run(self.table, [result for result in others if result is not None])


class RunOptions(TypedDict):
    """The keyword arguments of `Study.bounds`."""

    n_boot: int
    seed: int | None
    level: float
    n_jobs: int
    solver: str | None
    interval: str


def run_options(flags: Namespace, n_boot: int = 0, seed: int | None = None) -> RunOptions:
    """The options that the flags give, with these defaults."""
    return {
        "n_boot": n_boot if flags.n_boot is None else flags.n_boot,
        "seed": seed if flags.seed is None else flags.seed,
        "level": flags.level,
        "n_jobs": flags.n_jobs,
        "solver": flags.solver,
        "interval": flags.interval or "auto",
    }


def analyse(flags: Namespace, after_reading: Callable[[], None]) -> Findings:
    Family(flags)  # A value out of range is refused before the file is read.
    study, flags = load_study(flags, after_reading)
    family = Family(flags)

    # The results that need no resamples come first, so that a refusal costs no bootstrap.
    if flags.propensity_plot:
        _try_plot_of_scores(study, family.stage)
    calibration = _calibration(study, family, flags)
    worst_case = None
    if flags.binding or flags.worst_case_plot:
        worst_case = study.bounds(family.models[-1], solver=flags.solver)

    table, sensitivity = _table_and_value(study, family, flags)
    leave_one_out = None
    if flags.leave_one_out:
        leave_one_out = study.leave_one_out(family.models[-1], **run_options(flags, seed=table.seed))
    differences = table.differences() if flags.differences and isinstance(table, cs.Subgroups) else None
    is_on_its_scale = flags.calibrate_bounds or family.varied in _ON_THE_SCALE_OF_ODDS
    return Findings(
        study,
        table,
        description=Description.of(flags, family.stage),
        parameter=family.parameter,
        stage=family.stage,
        values=tuple(family.values),
        differences=differences,
        sensitivity=sensitivity,
        calibration=calibration,
        marks=calibration if is_on_its_scale and not _has_rows_of_its_own(flags) else None,
        leave_one_out=leave_one_out,
        worst_case=worst_case,
        wants_binding=flags.binding,
        wants_methods=flags.methods,
        diagnosis=_diagnosis(table, study, family, flags),
    )


def _calibration(study: cs.Study, family: Family, flags: Namespace) -> cs.Calibration | None:
    if flags.calibrate_bounds:
        return study.calibrate(family, by="column", stage=family.stage)
    if flags.calibrate:
        return study.calibrate(by="column", stage=family.stage)
    return None


def _try_plot_of_scores(study: cs.Study, stage: str | None) -> None:
    """Raise now if the stage has no scores to draw. The figure is thrown away."""
    from matplotlib.figure import Figure

    study.plot_propensity(Figure().subplots(), stage=stage)


def _has_rows_of_its_own(flags: Namespace) -> bool:
    return flags.by is not None or flags.curves is not None or flags.conditional is not None


def _table_and_value(
    study: cs.Study, family: Family, flags: Namespace
) -> tuple[cs.BoundsTable, cs.SensitivityValue | None]:
    """The run's table, and the sensitivity value if it was asked for."""
    if _has_rows_of_its_own(flags):
        return _other_table(study, family, flags), None
    if flags.doubly_sharp is not None:
        sharp = _doubly_sharp(study, family, flags)
        if not flags.sensitivity_value:
            return sharp, None
        return sharp, sharp.sensitivity_value(null=flags.null, margin=flags.margin)

    options = run_options(flags)
    sensitivity = None
    if flags.sensitivity_value:
        sensitivity = study.sensitivity_value(
            family, null=flags.null, margin=flags.margin, bracket=flags.bracket, **options
        )
        options["seed"] = sensitivity.seed
    tabulate = study.pairwise if flags.estimand == "pairwise" else study.sweep
    return tabulate(family, family.values, **options), sensitivity


def _other_table(study: cs.Study, family: Family, flags: Namespace) -> cs.BoundsTable:
    """Subgroups, conditional effects or curves. With one value, the rows need not repeat it."""
    options = run_options(flags)
    values = family.values if len(family.values) > 1 else None
    model = family if values else family.models[0]
    if flags.by is not None:
        return study.subgroups(model, flags.by, values, **options)
    if flags.conditional is not None:
        points = None
        if flags.at:
            points = {name: clean(pd.Series(cells)) for name, *cells in flags.at}
        return study.conditional_effects(model, flags.conditional, points, values=values, **options)
    arms = [level for level, coefficient in flags.contrast or [] if coefficient != 0]
    return study.curves(model, flags.curves or None, values=values, arms=arms or None, **options)


def _doubly_sharp(study: cs.Study, family: Family, flags: Namespace) -> cs.SharpTable:
    splitting = {"folds": flags.folds, "repeats": flags.repeats}
    given = {name: count for name, count in splitting.items() if count is not None}
    table = study.doubly_sharp(family.values, level=flags.level, seed=flags.seed, n_jobs=flags.n_jobs, **given)
    if "optimal" not in set(table.to_frame()["status"]):
        raise cs.ModelError(sentences("There are no bounds.", *table.notes[-3:]))
    return table


def _diagnosis(table: cs.BoundsTable, study: cs.Study, family: Family, flags: Namespace) -> cs.InfeasibleError | None:
    """If no row has bounds, say why. An empty set is an answer, so it gives a note and not an error.

    The reason comes from `Study.bounds`, whose errors give a remedy as a table's notes do not.
    """
    statuses = set(table.to_frame()["status"])
    if "optimal" in statuses:
        return None
    diagnosis = None
    try:
        study.bounds(family.models[-1], solver=flags.solver)
    except cs.InfeasibleError as error:
        diagnosis = error
    if "infeasible" not in statuses:
        raise cs.ModelError(sentences("There are no bounds.", *table.notes[:3]))
    return diagnosis
