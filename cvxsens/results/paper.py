"""A report as a journal would print it: with words in place of Python, and with the columns that its author wants."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from cvxsens.data.design import CONSTANT
from cvxsens.data.labels import Labels, in_plain_notation
from cvxsens.errors import Mention, Message, ModelError, suggestion
from cvxsens.models.in_words import symbol_of
from cvxsens.results.report import Grid, Report

_NAMES_AN_ARGUMENT = "\0"
_END_OF_SENTENCE = re.compile(r"(?<=\.) (?=[A-Z\0])")


def translator(glossary: Mapping[str, str]) -> Callable[[str], str]:
    """The ``glossary`` has the words for each piece of code that a text may hold."""
    names = "|".join(map(re.escape, sorted(glossary, key=len, reverse=True))) or "(?!)"
    code = re.compile(rf"(?<![\w“])(?:{names})(?!\w)")
    return lambda text: in_plain_notation(code.sub(lambda match: glossary[match[0]], text))


def in_words(report: Report, glossary: Mapping[str, str], parameters: Iterable[str] = ()) -> Report:
    """A parameter may be named by an ordinary word, so outside the answer and the headings only "name =" is one."""
    symbols = {parameter: symbol_of(parameter) for parameter in parameters}
    with_symbols = translator(symbols)
    worded = translator(
        {**report.glossary, **glossary, **{f"{name} =": f"{symbol} =" for name, symbol in symbols.items()}}
    )
    grid = report.grid
    if grid is not None:
        rows = [list(map(worded, row)) for row in grid.rows]
        grid = replace(grid, header=list(map(with_symbols, grid.header)), rows=rows)
    notes = [worded(_without_advice_on_arguments(note)) for note in report.notes]
    return Report(
        title=in_plain_notation(report.title),
        answer=[(with_symbols(label), with_symbols(text)) for label, text in report.answer],
        grid=grid,
        facts=[(in_plain_notation(label), worded(text)) for label, text in report.facts],
        notes=list(filter(None, notes)),
    )


def _without_advice_on_arguments(note: str) -> str:
    """A sentence that names an argument tells the analyst what to type, and tells a paper's reader nothing."""

    def spell(mention: Mention) -> str:
        is_an_aside = mention.name is None and not mention.value  # Its sentence is whole without it.
        return "" if is_an_aside else _NAMES_AN_ARGUMENT

    sentences = _END_OF_SENTENCE.split(Message(note).spelt(spell))
    return " ".join(sentence for sentence in sentences if _NAMES_AN_ARGUMENT not in sentence)


def constraint_in_words(term: str, labels: Labels) -> str:
    """A constraint's name, which is any period or stratum and then its label, without patsy's notation."""
    where, colon, label = term.rpartition(": ")
    return labels(where) + colon + ("the weights' total" if label == CONSTANT else labels.term(label))


Column = tuple[str, list[str]]
"""A heading and its cells."""


def chosen_grid(names: object, available: Sequence[str], column_of: Callable[[str], Column], labels: set[str]) -> Grid:
    """The columns with these names, in order. Those at the start that are ``labels`` are aligned to the left."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ModelError(f"columns must be a list of names from to_frame(), such as {list(available[:3])}.")
    chosen = list(names)
    if not chosen:
        raise ModelError("columns is empty. Name at least one column of to_frame(), or leave it out.")
    for name in chosen:
        if name not in available:
            raise ModelError(f"This result has no column {name!r}. {suggestion(name, available)}", argument="columns")
    headings, cells = zip(*map(column_of, chosen), strict=True)
    n_labels = next((place for place, name in enumerate(chosen) if name not in labels), len(chosen))
    return Grid(headings, list(zip(*cells, strict=True)), n_labels)
