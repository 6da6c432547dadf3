"""Ask the study for what the flags want."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypedDict

import pandas as pd

import cvxsens as cs
from cvxsens.cli.models import Family
from cvxsens.cli.study import Description, load_study
from cvxsens.data.table import clean
from cvxsens.errors import sentences
from cvxsens.results.context import Result

_ON_THE_SCALE_OF_ODDS = ("odds_ratio", "quantile_balancing", "follow_up_gamma", "selection_gamma")


@dataclass(frozen=True)
class Findings:
    """Everything that one run prints, writes or draws."""

    study: cs.Study
    tables: tuple[cs.BoundsTable, ...]
    """One table with a row for each of the varied model's values; or, for subgroups and curves, a table for each."""
    description: Description
    parameter: str | None = None
    stage: str | None = None
    """The stage that the varied model names, if it names one."""
    values: tuple[float, ...] = ()
    differences: tuple[cs.BoundsTable, ...] = ()
    sensitivity: cs.SensitivityValue | None = None
    calibration: cs.Calibration | None = None
    marks: cs.Calibration | None = None
    """The calibration, if it is on the scale of the table's parameter."""
    worst_case: cs.Bounds | None = None
    wants_binding: bool = False
    diagnosis: tuple[str, ...] = ()
    """Why the set is empty, if no row has bounds."""

    @property
    def notes(self) -> list[str]:
        results: list[Result | None] = [*self.tables, self.sensitivity, self.calibration, self.worst_case]
        notes = [note for result in results if result is not None for note in result.notes]
        return list(dict.fromkeys([*notes, *self.diagnosis]))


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

    findings = _without_tables(study, family, flags)
    if flags.by is not None or flags.curves is not None or flags.conditional is not None:
        findings = _table_by_table(findings, family, flags)
        return _with_diagnosis(findings, family, flags)
    if family.varied in _ON_THE_SCALE_OF_ODDS:
        findings = replace(findings, marks=findings.calibration)
    if flags.doubly_sharp is not None:
        return _doubly_sharp(findings, flags)
    findings = _swept(findings, family, flags)
    return _with_diagnosis(findings, family, flags)


def _without_tables(study: cs.Study, family: Family, flags: Namespace) -> Findings:
    """The results that need no resamples. They come first, so that a refusal costs no bootstrap."""
    if flags.propensity_plot:
        _try_plot_of_scores(study, family.stage)
    calibration = study.calibrate(by="column", stage=family.stage) if flags.calibrate else None
    worst_case = None
    if flags.binding or flags.worst_case_plot:
        worst_case = study.bounds(family.models[-1], solver=flags.solver)
    return Findings(
        study,
        tables=(),
        description=Description.of(flags, family.stage),
        parameter=family.parameter,
        stage=family.stage,
        values=tuple(family.values),
        calibration=calibration,
        worst_case=worst_case,
        wants_binding=flags.binding,
    )


def _try_plot_of_scores(study: cs.Study, stage: str | None) -> None:
    """Raise now if the stage has no scores to draw. The figure is thrown away."""
    from matplotlib.figure import Figure

    study.plot_propensity(Figure().subplots(), stage=stage)


def _swept(findings: Findings, family: Family, flags: Namespace) -> Findings:
    study = findings.study
    options = run_options(flags)
    sensitivity = None
    if flags.sensitivity_value:
        sensitivity = study.sensitivity_value(
            family, null=flags.null, margin=flags.margin, bracket=flags.bracket, **options
        )
        options["seed"] = sensitivity.seed
    tabulate = study.pairwise if flags.estimand == "pairwise" else study.sweep
    table = tabulate(family, family.values, **options)
    return replace(findings, tables=(table,), sensitivity=sensitivity)


def _table_by_table(findings: Findings, family: Family, flags: Namespace) -> Findings:
    """A table for each model, all from the same resamples."""
    options = run_options(flags)
    tables = []
    differences = []
    for model in family.models:
        table = _table_for(model, findings.study, flags, options)
        tables.append(table)
        options["seed"] = table.seed
    if flags.differences:
        differences = [table.differences() for table in tables if isinstance(table, cs.Subgroups)]
    return replace(findings, tables=tuple(tables), differences=tuple(differences))


def _table_for(model: cs.ConstraintSet, study: cs.Study, flags: Namespace, options: RunOptions) -> cs.BoundsTable:
    if flags.by is not None:
        return study.subgroups(model, flags.by, **options)
    if flags.conditional is not None:
        points = None
        if flags.at:
            points = {name: clean(pd.Series(values)) for name, *values in flags.at}
        return study.conditional_effects(model, flags.conditional, points, **options)
    levels = [level for level, coefficient in flags.contrast or [] if coefficient != 0]
    return study.curves(model, flags.curves or None, levels=levels or None, **options)


def _doubly_sharp(findings: Findings, flags: Namespace) -> Findings:
    splitting = {"folds": flags.folds, "repeats": flags.repeats}
    given = {name: count for name, count in splitting.items() if count is not None}
    study = findings.study
    table = study.doubly_sharp(findings.values, level=flags.level, seed=flags.seed, n_jobs=flags.n_jobs, **given)
    if "optimal" not in set(table.to_frame()["status"]):
        raise cs.ModelError(sentences("There are no bounds.", *table.notes[-3:]))
    sensitivity = None
    if flags.sensitivity_value:
        sensitivity = table.sensitivity_value(null=flags.null, margin=flags.margin)
    return replace(findings, tables=(table,), sensitivity=sensitivity)


def _with_diagnosis(findings: Findings, family: Family, flags: Namespace) -> Findings:
    """If no row has bounds, say why. An empty set is an answer, so it gives a note and not an error.

    The reason comes from `Study.bounds`, whose errors give a remedy as a table's notes do not.
    """
    statuses = {status for table in findings.tables for status in table.to_frame()["status"]}
    if "optimal" in statuses:
        return findings
    try:
        findings.study.bounds(family.models[-1], solver=flags.solver)
    except cs.InfeasibleError as error:
        findings = replace(findings, diagnosis=(str(error),))
    if "infeasible" not in statuses:
        raise cs.ModelError(sentences("There are no bounds.", *findings.tables[-1].notes[:3]))
    return findings
