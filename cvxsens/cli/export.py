"""The findings as CSV and as JSON."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from typing import Any

import pandas as pd

import cvxsens as cs
from cvxsens.cli.analysis import Findings
from cvxsens.cli.wording import in_flags

FORMAT_VERSION = 1
# Named here, so that the files keep their form if the library's tables gain a column.
_COLUMNS = ["value", "lower", "upper", "ci_lower", "ci_upper", "status", "n_feasible", "n_failed", "solver", "model"]
# What a spreadsheet would run as a formula, or turn into a number or a date (007, 1-2, 5%).
_NOT_KEPT_AS_TEXT = re.compile(r"\s*[-=+@＝＋－＠]|[\t\r\n']|[$(.]?\d[\d\s.,/:%)eE+-]*$")


def as_csv(findings: Findings) -> bytes:
    table = findings.table
    frame = _rows(table).assign(parameter=table.parameter, level=table.level, n_boot=table.n_boot, seed=table.seed)
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(frame.columns)
    writer.writerows([_cell(value) for value in row.values()] for row in frame.to_dict("records"))
    text = buffer.getvalue()
    # Excel reads UTF-8 only after a byte-order mark, which trips other programs, so plain ASCII goes without.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def as_json(findings: Findings) -> bytes:
    table, found, worst = findings.table, findings.sensitivity, findings.worst_case
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "cvxsens_version": cs.__version__,
        **_attributes(table, "estimand estimate n_used n_dropped parameter level n_boot seed"),
        "bounds": _rows(table).to_dict("records"),
        "notes": [in_flags(note) for note in findings.notes],
    }
    if found is not None:
        names = "parameter point_value value null margin n_feasible n_failed"
        document["sensitivity_value"] = _attributes(found, names)
    if findings.calibration is not None:
        document["calibration"] = findings.calibration.to_frame()[["term", "median", "p95", "max"]].to_dict("records")
    if worst is not None and findings.wants_binding:
        document["binding"] = worst.binding()[["level", "side", "set", "term", "dual"]].to_dict("records")
    return (json.dumps(_strict(document), indent=2, allow_nan=False, default=str) + "\n").encode()


TABLE_FORMATS = {".csv": as_csv, ".json": as_json}


def _rows(table: cs.BoundsTable) -> pd.DataFrame:
    frame = table.to_frame()
    return frame[["first", "second", *_COLUMNS] if "first" in frame else _COLUMNS]


def _attributes(result: object, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if _NOT_KEPT_AS_TEXT.match(value) else value
    return "" if pd.isna(value) else value


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity. The two strings are ones that Python, R and JavaScript all convert to numbers."""
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_strict(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
