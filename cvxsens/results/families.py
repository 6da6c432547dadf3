"""The name of a family of models, such as ``OddsRatio(gamma)``, from the names of its members."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.results.report import family_name

_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[+-]\d+)?)(?![\w.])")


@dataclass(frozen=True)
class _Name:
    """A model's name, split into its numbers and the text before, between and after them."""

    words: list[str]
    numbers: list[str]

    @classmethod
    def of(cls, model: str) -> _Name:
        pieces = _NUMBER.split(model)
        return cls(words=pieces[::2], numbers=pieces[1::2])


def name_of_family(models: Sequence[str], parameters: Mapping[str, Floats]) -> str:
    """The models' common name, with a parameter's name in place of each number that follows it from model to model.

    ``parameters`` holds each one's value in every model. Models with no such name read as the first to the last.
    """
    if len(set(models)) == 1:
        return models[0]
    general = general_text(models, parameters)
    if general is not None and any(_is_argument(name, general) for name in parameters):
        return general
    order = np.lexsort(list(parameters.values()))
    return f"{models[order[0]]} to {models[order[-1]]}"


def general_text(texts: Sequence[str], parameters: Mapping[str, Floats]) -> str | None:
    """One text that stands for all, whose numbers vary with the parameters; None if they differ in more than those."""
    if len(set(texts)) == 1:
        return texts[0]
    last = texts[np.lexsort(list(parameters.values()))[-1]]
    general = _general_name(texts, parameters, template=last)
    return None if general == last else general


def _general_name(models: Sequence[str], parameters: Mapping[str, Floats], template: str) -> str:
    """The template with each of its numbers generalised. It is unchanged if the models differ in more than numbers."""
    words = _Name.of(template).words
    names = [_Name.of(model) for model in models]
    is_alike = np.array([name.words == words for name in names])
    # A set's name leaves out an argument at its default, such as a tolerance of 0.
    is_at_zero = np.any([values == 0 for values in parameters.values()], axis=0)
    if not np.all(is_alike | is_at_zero):
        return template

    alike_parameters = {parameter: values[is_alike] for parameter, values in parameters.items()}
    numbers = np.array([name.numbers for name in names if name.words == words])
    general = words[0]
    for texts, word in zip(numbers.T, words[1:], strict=True):
        general += _argument(texts, alike_parameters) + word

    # A parameter with just one value besides 0 has so far been taken for a fixed number.
    for parameter, values in alike_parameters.items():
        if np.ptp(values) == 0 and np.ptp(parameters[parameter]) > 0:
            general = family_name(general, parameter, values[0])
    return general


def _argument(texts: Sequence[str], parameters: Mapping[str, Floats]) -> str:
    """What stands for one number of the models' names: itself if it is fixed, else its parameter, else its range."""
    numbers = np.array(texts, float)
    if np.ptp(numbers) == 0:
        return texts[0]
    for name, values in parameters.items():
        if np.allclose(numbers, values, rtol=1e-5, atol=0):  # A name shows six digits.
            return name
    return f"{min(texts, key=float)} to {max(texts, key=float)}"


def _is_argument(parameter: str, family: str) -> bool:
    """Whether the parameter stands in the family's name as a value, and not only as a keyword or a function."""
    return re.search(rf"\b{re.escape(parameter)}\b(?![=(])", family) is not None
