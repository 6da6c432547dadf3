"""The findings as CSV, JSON, Markdown and LaTeX."""

from __future__ import annotations

import csv
import functools
import io
import json
import math
import re
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

import cvxsens as cs
from cvxsens.cli.analysis import Findings
from cvxsens.cli.text import for_paper
from cvxsens.cli.wording import in_flags
from cvxsens.results.latex import latex, latex_paragraph
from cvxsens.results.markdown import markdown, markdown_paragraph

FORMAT_VERSION = 1
# Named here, so that the files keep their form if the library's tables gain a column.
_COLUMNS = ["value", "lower", "upper", "ci_lower", "ci_upper", "status", "n_feasible", "n_failed", "solver", "model"]
_ADDED = ["percentile_lower", "percentile_upper", "estimate"]
# What a spreadsheet would run as a formula, or turn into a number or a date (007, 1-2, 5%).
_NOT_KEPT_AS_TEXT = re.compile(r"\s*[-=+@＝＋－＠]|[\t\r\n']|[$(.]?\d[\d\s.,/:%)eE+-]*$")


def as_csv(findings: Findings) -> bytes:
    frame = _csv_frame(findings)
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(frame.columns)
    for row in frame.to_dict("records"):
        writer.writerow(map(_cell, row.values()))
    text = buffer.getvalue()
    # Excel reads UTF-8 only after a byte-order mark, which trips other programs, so plain ASCII goes without.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def _csv_frame(findings: Findings) -> pd.DataFrame:
    """The columns in the order in which they were released, so that each keeps its place."""
    rows = _rows(findings, findings.table)
    if findings.differences is not None:  # They follow the subgroups, and their two levels are later columns.
        differences = _rows(findings, findings.differences)
        rows = pd.concat([rows.astype(object), differences.astype(object)], ignore_index=True)
    frame = rows.loc[:, :"model"].assign(**_run(findings))
    frame[_ADDED] = rows[_ADDED]
    frame = frame.assign(interval=_interval(findings.table), **findings.description.main_fields())
    other_columns = rows.drop(columns=frame.columns, errors="ignore")
    details = {name: _in_one_cell(value) for name, value in findings.description.details.items()}
    return frame.join(other_columns).assign(**details)


def as_json(findings: Findings) -> bytes:
    table = findings.table
    document = {
        "format_version": FORMAT_VERSION,
        "cvxsens_version": cs.__version__,
        "estimand": table.estimand,
        "estimate": table.estimate,
        "n_used": table.n_used,
        "n_dropped": table.n_dropped,
        **_run(findings),
        "interval": _interval(table),
        **findings.description.main_fields(),
        **findings.description.details,
        "bounds": _rows(findings, findings.table).to_dict("records"),
        "notes": [in_flags(note) for note in findings.notes],
        **_settings_of(table),
        **_other_results(findings),
    }
    text = json.dumps(_strict(document), indent=2, allow_nan=False, default=str)
    return (text + "\n").encode()


TABLE_FORMATS: dict[str, Callable[[Findings], bytes]] = {
    ".csv": as_csv,
    ".json": as_json,
    ".md": functools.partial(for_paper, render=markdown, paragraph=markdown_paragraph),
    ".tex": functools.partial(for_paper, render=latex, paragraph=latex_paragraph),
}


def _run(findings: Findings) -> dict[str, object]:
    table = findings.table
    return {"parameter": findings.parameter, "level": table.level, "n_boot": table.n_boot, "seed": table.seed}


def _settings_of(table: cs.BoundsTable) -> dict[str, object]:
    """The keys that only its kind of table has."""
    if isinstance(table, cs.Subgroups):
        return {"by": table.by}
    if isinstance(table, cs.ConditionalEffects):
        return {"at": table.at}
    if isinstance(table, cs.SharpTable):
        return {"folds": table.folds, "repeats": table.repeats}
    return {}


def _other_results(findings: Findings) -> dict[str, object]:
    results: dict[str, object] = {}
    if findings.differences is not None:
        results["differences"] = _rows(findings, findings.differences).to_dict("records")
    if findings.sensitivity is not None:
        results["sensitivity_value"] = _sensitivity_value(findings.sensitivity)
    if findings.calibration is not None:
        calibration = findings.calibration.to_frame()
        keys = ["term", "median", "p95", "max", "period", "estimate", "gamma"]
        results["calibration"] = calibration.filter(keys).to_dict("records")
    if findings.worst_case is not None and findings.wants_binding:
        binding = findings.worst_case.binding().filter(["level", "side", "set", "term", "dual", "stage"])
        results["binding"] = binding.to_dict("records")
    if findings.leave_one_out is not None:
        results["leave_one_out"] = _without_each_model(findings.leave_one_out, findings.values[-1])
    if findings.wants_methods:
        results["methods"] = findings.methods
    return results


def _without_each_model(table: cs.BoundsTable, value: float) -> list[dict[Hashable, object]]:
    frame = table.to_frame()
    left_out = [None, *frame["value"].iloc[1:].str.removeprefix("without ")]
    rows = frame.assign(value=value, estimate=table.estimate, without=left_out)
    return rows[[*_COLUMNS, *_ADDED, "without"]].to_dict("records")


def _sensitivity_value(result: cs.SensitivityValue) -> dict[str, object]:
    return {
        "parameter": result.parameter,
        "point_value": result.point_value,
        "value": result.value,
        "null": result.null,
        "margin": result.margin,
        "n_feasible": result.n_feasible,
        "n_failed": result.n_failed,
        "point_e_value": result.point_e_value,
        "e_value": result.e_value,
    }


def _rows(findings: Findings, table: cs.BoundsTable) -> pd.DataFrame:
    """A table's rows as the files have them. In every kind of table, ``value`` is the varied model's."""
    frame = table.to_frame()
    labels = _row_labels(table, frame)
    if table.parameter is None and findings.values:
        frame["value"] = findings.values[0]
    if "estimate" not in frame:
        frame["estimate"] = table.estimate
    pair = ["first", "second"] if "first" in frame else []
    rows = frame[pair + _COLUMNS + _ADDED].assign(**labels)
    if not labels and table is not findings.differences:
        return rows
    # The library lists each subgroup, time or point under every value in turn. The files go value by value.
    order = np.arange(len(rows)).reshape(-1, len(findings.values)).T.ravel()
    return rows.iloc[order].reset_index(drop=True)


def _row_labels(table: cs.BoundsTable, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that say which subgroup, time or point each row is for. With one model, that is in ``value``."""
    if isinstance(table, cs.Subgroups):
        return {"subgroup": frame["subgroup" if table.parameter else "value"], "n": frame["n"]}
    if isinstance(table, cs.Curves):
        return {"arm": frame["level"], "time": frame["time"]}
    if isinstance(table, cs.ConditionalEffects):
        name = "at" if table.at else "coefficient"
        return {name: frame[name if table.parameter else "value"]}
    return {}


def _interval(table: cs.BoundsTable) -> str | None:
    has_interval = table.n_boot > 0 or isinstance(table, cs.SharpTable)
    return table.interval if has_interval else None


def _in_one_cell(value: object) -> object:
    if isinstance(value, dict):
        return ", ".join(f"{name}={number}" for name, number in value.items())
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    return value


def _cell(value: object) -> object:
    value = _in_one_cell(value)
    if isinstance(value, str):
        return "'" + value if _NOT_KEPT_AS_TEXT.match(value) else value
    return "" if pd.isna(value) else value


def _strict(value: object) -> object:
    """JSON has no NaN or infinity. The two strings are ones that Python, R and JavaScript all convert to numbers."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if not isinstance(value, float) or math.isfinite(value):
        return value
    if math.isnan(value):
        return None
    return "Infinity" if value > 0 else "-Infinity"
