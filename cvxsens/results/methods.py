"""The methods paragraph, and a model's assumptions as a paper states them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from cvxsens.arrays import Floats
from cvxsens.errors import series
from cvxsens.models.in_words import ANY_BIAS, Assumption, symbol_of
from cvxsens.results.families import general_text

Model = tuple[Assumption, ...]


@dataclass(frozen=True)
class Methods:
    """The sentences that a study adds to the paragraph, in the order in which they come."""

    study: tuple[str, ...]
    estimator: tuple[str, ...]
    """How the estimate and the bounds are computed from the weights. The assumptions follow these."""
    stages: tuple[str, ...]
    in_a_resample: str
    """What was done in each resample, as a clause."""
    analysis: tuple[str, ...] = ()
    """What the result's rows are, and anything else that comes after the interval."""

    def followed_by(self, sentence: str) -> Methods:
        return replace(self, analysis=(*self.analysis, sentence))


def short_words(model: Model) -> str:
    return series(assumption.short for assumption in model)


def bias_of(assumptions: Iterable[Assumption]) -> str:
    """What the assumptions allow for, such as hidden confounding; empty if there are none."""
    biases = {assumption.bias for assumption in assumptions}
    return ANY_BIAS if len(biases) > 1 else "".join(biases)


def distinct_assumptions(models: Iterable[Model]) -> Model:
    return tuple(dict.fromkeys(assumption for model in models for assumption in model))


def of_family(models: Sequence[Model], parameters: Mapping[str, Floats]) -> Model:
    """The models' assumptions, with a parameter's symbol in place of each number that follows it."""
    if len(set(map(len, models))) > 1:
        return distinct_assumptions(models)
    symbols = {symbol_of(name): values for name, values in parameters.items()}
    general: list[Assumption] = []
    for versions in zip(*models, strict=True):
        title = general_text([version.title for version in versions], symbols)
        statement = general_text([version.statement for version in versions], symbols)
        if title is None or statement is None:
            general += dict.fromkeys(versions)
        else:
            setting = general_text([version.setting for version in versions], symbols) or ""
            if len(set(setting.split(" = "))) == 1:  # "Γ = Γ" says nothing.
                setting = ""
            general.append(replace(versions[-1], title=title, statement=statement, setting=setting))
    return tuple(general)


def stated(assumption: Assumption) -> str:
    """For a line under a table."""
    return f"{assumption.title}: {assumption.statement}" if assumption.statement else assumption.title


def assumption_sentences(assumptions: Model, are_joined: bool) -> list[str]:
    """``are_joined`` says whether they all hold at once."""
    sentences = []
    for position, assumption in enumerate(assumptions):
        opening = "We used"
        if position:
            opening = "We combined this with" if are_joined else "We also used"
        if assumption.sources:
            sentences.append(
                f"{opening} {assumption.title} ({assumption.sources}), assuming that {assumption.statement}."
            )
        else:
            sentences.append(f"{opening} {stated(assumption)}.")
        sentences.append(assumption.detail)
    return sentences
