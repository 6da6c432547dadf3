"""What every result can be printed as."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from cvxsens import arguments
from cvxsens.errors import ModelError
from cvxsens.results.latex import latex
from cvxsens.results.markdown import markdown
from cvxsens.results.paper import in_words
from cvxsens.results.report import Report


class Printable(ABC):
    """A result that reads as an answer in a terminal and in a notebook."""

    @abstractmethod
    def _report(self, digits: int | None = None) -> Report: ...

    def summary(self) -> str:
        """The result as text, as ``print`` shows it."""
        return self._report().text()

    def _for_paper(self, digits: int | None, columns: Sequence[str] | None) -> Report:
        """The report with words in place of Python."""
        if columns is not None:
            raise ModelError("columns picks from a result's to_frame(), and this has none. Leave it out.")
        return in_words(self._report(digits), glossary={})

    def to_markdown(
        self, *, details: bool = True, digits: int | None = None, columns: Sequence[str] | None = None
    ) -> str:
        """The result as Markdown: a title, one pipe table, and its notes. Names and labels are escaped.

        Models are named in words, and advice on what to type is left out of the notes.

        Parameters
        ----------
        details : bool, default True
            Whether to list the sample size, weights, arms and resamples under the table. The notes are always there.
        digits : int, optional
            The decimal places of the figures. By default, enough to show how they differ.
        columns : list of str, optional
            The columns to show, in order, by their names in ``to_frame()``.
        """
        return markdown(self._for_paper(_checked(digits), columns), details)

    def to_latex(self, *, details: bool = True, digits: int | None = None, columns: Sequence[str] | None = None) -> str:
        """The result as a LaTeX ``table`` with a caption and notes. It needs no package.

        Names and labels are escaped. Greek letters and common symbols become commands, so pdfLaTeX takes them; other
        scripts are left as they are, and need a document that has their fonts.

        Parameters
        ----------
        details, digits, columns
            As in `to_markdown`.
        """
        return latex(self._for_paper(_checked(digits), columns), details)

    __repr__ = summary

    def _repr_html_(self) -> str:
        return self._report().html()


def _checked(digits: object) -> int | None:
    return None if digits is None else arguments.whole_number("digits", digits, 0)


def report_of(result: Printable) -> Report:
    """For the command line, which joins several results and spells their notes with its flags."""
    return result._report()  # noqa: SLF001


def paper_report_of(result: Printable) -> Report:
    """Likewise, for the tables that it writes for a paper."""
    return result._for_paper(None, None)  # noqa: SLF001
