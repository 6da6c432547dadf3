"""The findings as they are printed, and as tables for a paper."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

import cvxsens as cs
from cvxsens.cli.analysis import Findings
from cvxsens.cli.wording import in_flags
from cvxsens.results.printable import paper_report_of, report_of
from cvxsens.results.report import Grid, Report

WIDTH = 100


def report(findings: Findings) -> str:
    """The tables' own summaries, then the other results without the facts that they share, then all notes."""
    blocks = [replace(table, notes=()).text() for table in _tables(findings, report_of)]
    if findings.sensitivity is not None:
        blocks.append(_sensitivity(findings.sensitivity))
    if findings.calibration is not None:
        blocks.append(_calibration(findings.calibration))
    if findings.worst_case is not None and findings.wants_binding:
        blocks.append(_titled(_binding_title(findings.worst_case), findings.worst_case.binding()))
    if findings.notes:
        blocks.append("\n".join(map(_note, findings.notes)))
    return "\n\n".join(blocks)


def for_paper(findings: Findings, render: Callable[[Report, bool], str]) -> bytes:
    """Each result as a table of its own, with the notes that no earlier one has."""
    rendered = []
    seen: set[str] = set()
    for table in _tables_for_paper(findings):
        new_notes = [in_flags(note) for note in table.notes if note not in seen]
        rendered.append(render(replace(table, notes=new_notes), True))
        seen.update(table.notes)
    return "\n".join(rendered).encode(errors="backslashreplace")


def _tables_for_paper(findings: Findings) -> Iterator[Report]:
    first, *others = _tables(findings, paper_report_of)
    yield replace(first, notes=[*first.notes, *findings.diagnosis])
    yield from others
    for result in (findings.sensitivity, findings.calibration):
        if result is not None:
            yield replace(paper_report_of(result), facts=())
    if findings.worst_case is not None and findings.wants_binding:
        yield _binding_table(findings.worst_case)


def _tables(findings: Findings, report_for: Callable[[cs.BoundsTable], Report]) -> Iterator[Report]:
    """The facts of the study follow the last of its tables."""
    for table in (*findings.tables, *findings.differences):
        if table is findings.tables[-1]:
            yield report_for(table)
        else:
            yield replace(report_for(table), facts=())


def _note(note: str) -> str:
    return textwrap.fill(f"Note: {in_flags(note)}", WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _sensitivity(result: cs.SensitivityValue) -> str:
    lines = ["Sensitivity value"]
    for label, words in report_of(result).answer:
        if label in ("Assuming", "Estimate"):  # The table above has said these.
            continue
        sentence = f"{label} {words}".strip().removesuffix(".") + "."
        lines.append(textwrap.fill(sentence, WIDTH, initial_indent="  ", subsequent_indent="    "))
    return "\n".join(lines)


def _calibration(calibration: cs.Calibration) -> str:
    meaning = dict(report_of(calibration).answer)["Calibration"]
    title = f"Calibration: {meaning}"
    ranked = calibration.to_frame().sort_values("p95", ascending=False)
    return _titled(title, ranked.rename(columns={"term": "covariate", "p95": "95th percentile"}))


def _binding_table(bounds: cs.Bounds) -> Report:
    binding = bounds.binding().fillna("-")
    binding = binding[[*binding.columns.drop("dual"), "dual"]]  # Any stage or period comes before the number.
    header = [name.capitalize() for name in binding]
    rows = []
    for *labels, dual in binding.itertuples(index=False):
        rows.append([*map(str, labels), f"{dual:#.4g}"])
    grid = Grid(header, rows, len(header) - 1)
    return Report(_binding_title(bounds), answer=[], grid=grid, facts=[], notes=bounds.notes)


def _binding_title(bounds: cs.Bounds) -> str:
    return f"Constraints that bind under {bounds.model}, for each side of each arm's mean"


def _titled(title: str, frame: pd.DataFrame) -> str:
    body = "None." if frame.empty else frame.to_string(index=False, float_format="{:#.4g}".format, na_rep="-")
    return f"{textwrap.fill(title, WIDTH)}\n{textwrap.indent(body, '  ')}"
