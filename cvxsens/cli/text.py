"""The findings as they are printed."""

from __future__ import annotations

import math
import textwrap

import pandas as pd

import cvxsens as cs
from cvxsens.cli.analysis import Findings
from cvxsens.cli.wording import in_flags

WIDTH = 100


def report(findings: Findings) -> str:
    """The table's own summary, then the other results without the facts that they share with it, then all notes."""
    blocks = [findings.table.summary().partition("\n\nNote: ")[0]]
    if findings.sensitivity is not None:
        blocks.append(_sensitivity(findings.sensitivity))
    if findings.calibration is not None:
        title = "Calibration: the factor by which the fitted odds change when a covariate is left out"
        ranked = findings.calibration.to_frame().sort_values("p95", ascending=False)
        blocks.append(_titled(title, ranked.rename(columns={"term": "covariate", "p95": "95th percentile"})))
    if findings.worst_case is not None and findings.wants_binding:
        title = f"Constraints that bind under {findings.worst_case.model}, for each side of each arm's mean"
        blocks.append(_titled(title, findings.worst_case.binding()))
    notes = [
        textwrap.fill(f"Note: {in_flags(note)}", WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for note in findings.notes
    ]
    return "\n\n".join(filter(None, [*blocks, "\n".join(notes)]))


def _sensitivity(found: cs.SensitivityValue) -> str:
    targets = [found.null] if found.margin is None else [found.null - found.margin, found.null + found.margin]
    target = " or ".join(f"{each:g}" for each in targets)

    def line(subject: str, verb: str, value: float) -> str:
        if math.isinf(value):
            return f"  {subject} never {verb} {target}."
        return f"  {subject} {verb} {target} at {found.parameter} = {value:.4g}."

    lines = ["Sensitivity value", line("The bounds", "reach", found.point_value)]
    if found.n_boot:
        lines.append(line(f"The {100 * found.level:g}% interval", "reaches", found.value))
    return "\n".join(lines)


def _titled(title: str, frame: pd.DataFrame) -> str:
    body = "None." if frame.empty else frame.to_string(index=False, float_format="{:#.4g}".format, na_rep="-")
    return f"{textwrap.fill(title, WIDTH)}\n{textwrap.indent(body, '  ')}"
