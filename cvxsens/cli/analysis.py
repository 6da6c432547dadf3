"""Ask the study for what the flags want."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

import cvxsens as cs
from cvxsens.cli.models import Family
from cvxsens.cli.study import load_study, target
from cvxsens.data.table import clean
from cvxsens.errors import sentences
from cvxsens.results.context import Result


@dataclass(frozen=True)
class Findings:
    """One table with a row for each of the varied model's values; or, for subgroups and curves, a table for each.

    ``marks`` is the calibration, if it is on the scale of the table's parameter.
    """

    study: cs.Study
    tables: tuple[cs.BoundsTable, ...]
    target: dict[str, Any]
    parameter: str | None = None
    values: tuple[float, ...] = ()
    differences: tuple[cs.BoundsTable, ...] = ()
    sensitivity: cs.SensitivityValue | None = None
    calibration: cs.Calibration | None = None
    marks: cs.Calibration | None = None
    worst_case: cs.Bounds | None = None
    wants_binding: bool = False
    diagnosis: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        results: list[Result | None] = [*self.tables, self.sensitivity, self.calibration, self.worst_case]
        notes = [note for result in results if result is not None for note in result.notes]
        return list(dict.fromkeys([*notes, *self.diagnosis]))


def run_options(flags: Namespace, n_boot: int = 0, seed: int | None = None) -> dict[str, Any]:
    """The keyword arguments of `Study.bounds`, with the given defaults."""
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

    # What can be refused goes first, so that a mistake costs no bootstrap.
    if flags.propensity_plot:
        study.propensity  # noqa: B018
    calibration = study.calibrate(by="column") if flags.calibrate else None
    worst_case = (
        study.bounds(family.models[-1], solver=flags.solver) if flags.binding or flags.worst_case_plot else None
    )
    found = Findings(
        study,
        (),
        target(flags),
        family.parameter,
        tuple(family.values),
        calibration=calibration,
        worst_case=worst_case,
        wants_binding=flags.binding,
    )
    if any(each is not None for each in (flags.by, flags.curves, flags.conditional)):
        return _with_diagnosis(_table_by_table(found, family, flags), family, flags)
    found = replace(found, marks=calibration if family.varied in ("odds_ratio", "quantile_balancing") else None)
    if flags.doubly_sharp is not None:
        return _doubly_sharp(found, flags)
    return _with_diagnosis(_swept(found, family, flags), family, flags)


def _swept(found: Findings, family: Family, flags: Namespace) -> Findings:
    study, options, sensitivity = found.study, run_options(flags), None
    if flags.sensitivity_value:
        search = {"null": flags.null, "margin": flags.margin, "bracket": flags.bracket}
        sensitivity = study.sensitivity_value(family, **search, **options)
        options["seed"] = sensitivity.seed
    tabulate = study.pairwise if flags.estimand == "pairwise" else study.sweep
    return replace(found, tables=(tabulate(family, family.values, **options),), sensitivity=sensitivity)


def _table_by_table(found: Findings, family: Family, flags: Namespace) -> Findings:
    options = run_options(flags)
    levels = [level for level, coefficient in flags.contrast or [] if coefficient] or None
    tables: list[Any] = []
    for model in family.models:
        if flags.conditional is not None:
            at = flags.at and {name: clean(pd.Series(values)) for name, *values in flags.at}
            tables.append(found.study.conditional_effects(model, flags.conditional, at, **options))
        elif flags.by is None:
            tables.append(found.study.curves(model, flags.curves or None, levels=levels, **options))
        else:
            tables.append(found.study.subgroups(model, flags.by, **options))
        options["seed"] = tables[-1].seed
    differences = tuple(table.differences() for table in tables if flags.differences)
    return replace(found, tables=tuple(tables), differences=differences)


def _doubly_sharp(found: Findings, flags: Namespace) -> Findings:
    folds: dict[str, Any] = {
        name: value for name in ("folds", "repeats") if (value := getattr(flags, name)) is not None
    }
    table = found.study.doubly_sharp(found.values, level=flags.level, seed=flags.seed, n_jobs=flags.n_jobs, **folds)
    if "optimal" not in set(table.to_frame()["status"]):
        raise cs.ModelError(sentences("There are no bounds.", *table.notes[-3:]))
    sensitivity = table.sensitivity_value(null=flags.null, margin=flags.margin) if flags.sensitivity_value else None
    return replace(found, tables=(table,), sensitivity=sensitivity)


def _with_diagnosis(found: Findings, family: Family, flags: Namespace) -> Findings:
    """Unlike a table's notes, the errors of `bounds` give a remedy. An empty set is an answer, so it is a note."""
    statuses = {status for table in found.tables for status in table.to_frame()["status"]}
    if "optimal" in statuses:
        return found
    try:
        found.study.bounds(family.models[-1], solver=flags.solver)
    except cs.InfeasibleError as error:
        found = replace(found, diagnosis=(str(error),))
    if "infeasible" not in statuses:
        raise cs.ModelError(sentences("There are no bounds.", *found.tables[-1].notes[:3]))
    return found
