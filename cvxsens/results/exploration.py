"""The result of a sweep as a figure with a slider."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from html import escape
from pathlib import Path

import pandas as pd

from cvxsens import arguments
from cvxsens.errors import ModelError, listing
from cvxsens.results.context import Result
from cvxsens.results.report import Report
from cvxsens.results.table import BoundsTable

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font-family: sans-serif; line-height: 1.4; max-width: 54em; margin: 1em auto; padding: 0 1em; }}
td, th {{ padding: 0.1em 0.6em; vertical-align: top; }}
</style>
</head>
<body>
{body}
</body>
</html>
"""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Exploration(Result):
    """A figure whose slider moves the bounds and the extreme weights along a family. `Study.explore` makes it.

    It shows as the last line of a notebook's cell, and `save` writes it as a page. It holds a picture for each value,
    so it needs no kernel and no network. Where scripts may not run, as in a notebook that Jupyter does not yet trust,
    it shows the first picture, and the slider does nothing.

    Attributes
    ----------
    table : BoundsTable
        What `Study.sweep` gives for the same arguments.

    Examples
    --------
    >>> figure = study.explore(cs.OddsRatio, [1, 1.5, 2])
    >>> figure.to_frame()["lower"].round(2).tolist()
    [3.44, 1.01, -0.69]
    >>> figure.weights_at(2).equals(study.bounds(cs.OddsRatio(2)).weights)
    True
    """

    table: BoundsTable
    _weights: Mapping[Hashable, pd.DataFrame]
    """By value, for the values that have bounds."""
    _arm_names: Mapping[Hashable, str]
    """By level, for the weighted arms."""

    def to_frame(self) -> pd.DataFrame:
        """The figures, as in `BoundsTable.to_frame`."""
        return self.table.to_frame()

    def methods(self) -> str:
        """A methods paragraph in plain text, as in `BoundsTable.methods`."""
        return self.table.methods()

    def weights_at(self, value: float) -> pd.DataFrame:
        """The extreme weights at one of the slider's values, as in `Bounds.weights`.

        Raises
        ------
        ModelError
            If the slider has no such value, or there are no bounds at it.
        """
        value = arguments.number("value", value)
        rows = self.to_frame().drop_duplicates("value").set_index("value")
        nearest = min(rows.index, key=lambda known: abs(known - value))
        # A grid from np.linspace holds 1.7000000000000002 where its user reads 1.7.
        if not math.isclose(nearest, value):
            raise ModelError(f"The slider has no value {value!r}. Its values are {listing(rows.index)}.")
        if nearest not in self._weights:
            status = rows.loc[nearest, "status"]
            raise ModelError(f"There are no weights at {value:g}, where the status is {status!r}. The notes say why.")
        return self._weights[nearest].copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the figure, its notes and its table as one HTML page, which needs no other file.

        The pictures have a dot for each observation, so share the page as you would any scatter plot of your data.

        Parameters
        ----------
        path : str or path
            It ends in ``.html``. A file that is there already is replaced.
        """
        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
            raise arguments.refusal(
                "path",
                f"must name an HTML file, such as 'page.html', not {path!r}.",
                "For a still picture, use .table.plot().",
            )
        page = _PAGE.format(title=escape(self.estimand), body=self._repr_html_())
        Path(path).write_text(page, encoding="utf-8")

    def _report(self, digits: int | None = None) -> Report:
        return self.table._report(digits)  # noqa: SLF001

    def _for_paper(self, digits: int | None, columns: Sequence[str] | None) -> Report:
        return self.table._for_paper(digits, columns)  # noqa: SLF001

    @cached_property
    def _pictures(self) -> list[bytes]:
        from cvxsens.results.plots.exploration import pictures

        return pictures(self.table, self._context, self._weights, self._arm_names)

    def _repr_html_(self) -> str:
        """The notes stay in view, and the rest of the report is folded."""
        from cvxsens.results.plots.slider import slider

        report = self._report()
        notes = "".join(f"<p><em>Note:</em> {escape(note)}</p>" for note in report.notes)
        table = replace(report, notes=()).html()
        description = f"{self.estimand}: the bounds and the extreme weights at the slider's value"
        # The classes keep MathJax from reading a pair of dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{slider(self._pictures, description)}{notes}'
            f"<details><summary>The figures as a table</summary>{table}</details></div>"
        )
