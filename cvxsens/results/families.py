"""The name of a family of models, such as ``OddsRatio(gamma)``, from the names of its members."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.results.report import family_name

_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[+-]\d+)?)(?![\w.])")


def name_of_family(models: Sequence[str], parameters: Mapping[str, Floats]) -> str:
    """The models' common name, with a parameter's name in place of each number that follows it from model to model.

    ``parameters`` holds each one's value in every model. Models with no such name read as the first to the last.
    """
    if len(set(models)) == 1:
        return models[0]
    order = np.lexsort(list(parameters.values()))
    first, last = models[order[0]], models[order[-1]]
    pieces = [_NUMBER.split(model) for model in models]
    words = pieces[order[-1]][::2]
    is_alike = np.array([own[::2] == words for own in pieces])
    # A set's name leaves out an argument at its default, such as a tolerance of 0.
    is_at_zero = np.any([values == 0 for values in parameters.values()], axis=0)
    if not np.all(is_alike | is_at_zero):
        return f"{first} to {last}"
    alike = {name: values[is_alike] for name, values in parameters.items()}
    numbers = np.array([own[1::2] for own in pieces if own[::2] == words])
    arguments = [_argument(texts, alike) for texts in numbers.T]
    general = "".join(word + argument for word, argument in zip(words, [*arguments, ""], strict=True))
    for name, values in alike.items():
        if np.ptp(values) == 0 and np.ptp(parameters[name]) > 0:
            general = family_name(general, name, values[0])
    is_named = general != last and any(re.search(rf"\b{re.escape(name)}\b(?![=(])", general) for name in parameters)
    return general if is_named else f"{first} to {last}"


def _argument(texts: Sequence[str], parameters: Mapping[str, Floats]) -> str:
    """What stands for one number of the models' names: itself if it is fixed, else its parameter, else its range."""
    numbers = np.array(texts, float)
    if np.ptp(numbers) == 0:
        return texts[0]
    for name, values in parameters.items():
        if np.allclose(numbers, values, rtol=1e-5, atol=0):  # A name shows six digits.
            return name
    return f"{min(texts, key=float)} to {max(texts, key=float)}"
