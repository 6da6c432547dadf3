"""The findings as they are printed, and as tables for a paper."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

import cvxsens as cs
from cvxsens.cli.analysis import Findings
from cvxsens.cli.wording import in_flags
from cvxsens.results.bounds import binding_for_paper
from cvxsens.results.context import emptiness_for_paper
from cvxsens.results.printable import paper_report_of, report_of
from cvxsens.results.report import Report

WIDTH = 100
_SAID_ABOVE = ("Assuming", "Estimate")
"""The lines of a further result that the table has already."""


def report(findings: Findings) -> str:
    """The table's own summary, then the other results without the facts that they share, then all notes."""
    blocks = [replace(report_of(findings.table), notes=()).text()]
    if findings.differences is not None:
        blocks.append(replace(report_of(findings.differences), facts=(), notes=()).text())
    if findings.sensitivity is not None:
        blocks.append(_sensitivity(findings.sensitivity))
    if findings.calibration is not None:
        blocks.append(_calibration(findings.calibration))
    if findings.leave_one_out is not None:
        title = f"Leaving out each model, at {findings.parameter} = {findings.values[-1]:g}"
        blocks.append(replace(report_of(findings.leave_one_out), title=title, answer=(), facts=(), notes=()).text())
    if findings.worst_case is not None and findings.wants_binding:
        title = f"Constraints that bind under {findings.worst_case.model}, for each side of each arm's mean"
        blocks.append(_titled(title, findings.worst_case.binding()))
    if findings.notes:
        blocks.append("\n".join(map(_note, findings.notes)))
    if findings.wants_methods:
        blocks.append("Methods\n" + textwrap.fill(findings.methods, WIDTH, break_on_hyphens=False))
    return "\n\n".join(blocks)


def for_paper(findings: Findings, render: Callable[[Report, bool], str], paragraph: Callable[[str, str], str]) -> bytes:
    """Any methods paragraph, and then each result as a table of its own, with the notes that no earlier one has."""
    rendered = [paragraph("Methods", findings.methods)] if findings.wants_methods else []
    seen: set[str] = set()
    for table in _tables_for_paper(findings):
        new_notes = [note for note in table.notes if note not in seen]
        rendered.append(render(replace(table, notes=new_notes), True))
        seen.update(table.notes)
    return "\n".join(rendered).encode(errors="backslashreplace")


def _tables_for_paper(findings: Findings) -> Iterator[Report]:
    """The facts of the study are under the first."""
    first = paper_report_of(findings.table)
    if findings.diagnosis is not None:
        first = replace(first, notes=[*first.notes, emptiness_for_paper(findings.table, findings.diagnosis)])
    yield first
    for result in (findings.differences, findings.sensitivity, findings.calibration, findings.leave_one_out):
        if result is not None:
            yield replace(paper_report_of(result), facts=())
    if findings.worst_case is not None and findings.wants_binding:
        yield binding_for_paper(findings.worst_case)


def _note(note: str) -> str:
    return textwrap.fill(f"Note: {in_flags(note)}", WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _sensitivity(result: cs.SensitivityValue) -> str:
    lines = ["Sensitivity value"]
    for label, words in report_of(result).answer:
        if label in _SAID_ABOVE:
            continue
        sentence = f"{label} {words}".strip().removesuffix(".") + "."
        lines.append(textwrap.fill(sentence, WIDTH, initial_indent="  ", subsequent_indent="    "))
    return "\n".join(lines)


def _calibration(calibration: cs.Calibration) -> str:
    table = report_of(calibration)
    meanings = dict(table.answer)
    if "Calibration" in meanings:  # It has only the scale of the odds, which the title can explain.
        ranked = calibration.to_frame().sort_values("p95", ascending=False)
        headed = ranked.rename(columns={"term": "covariate", "p95": "95th percentile"})
        return _titled(f"Calibration: {meanings['Calibration']}", headed)
    answer = [line for line in table.answer if line[0] not in _SAID_ABOVE]
    return replace(table, title="Calibration", answer=answer, facts=(), notes=()).text()


def _titled(title: str, frame: pd.DataFrame) -> str:
    body = "None." if frame.empty else frame.to_string(index=False, float_format="{:#.4g}".format, na_rep="-")
    return f"{textwrap.fill(title, WIDTH)}\n{textwrap.indent(body, '  ')}"
