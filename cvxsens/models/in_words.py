"""A model in words: what each of its sets says of itself, and where it holds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

from cvxsens.arms.estimands import arm_label
from cvxsens.arms.stage import FOLLOW_UP, OVERALL, SELECTION, TREATMENT, default_stage
from cvxsens.data.labels import in_plain_notation, spaced
from cvxsens.data.sample import Sample
from cvxsens.errors import series
from cvxsens.models.base import ConstraintSet, Description, name_of, own_docstring
from cvxsens.models.function import FunctionSet
from cvxsens.models.scoped import ScopedSet
from cvxsens.models.scopes import Where

_SYMBOLS = {"gamma": "Γ", "delta": "δ", "r2": "R²", "radius": "ρ", "constant": "L", "tolerance": "τ"}

_RESPONSE = "response"
"""The stage of treatment, in a study that has missing outcomes and no treatment."""
CONFOUNDING = "hidden confounding"
ANY_BIAS = "hidden bias"
_BIASES = {
    SELECTION: "unmeasured causes of selection",
    TREATMENT: CONFOUNDING,
    _RESPONSE: "unmeasured causes of non-response",
    FOLLOW_UP: "unmeasured causes of dropout",
    OVERALL: ANY_BIAS,
}
_HIDDEN = {"of hidden confounding": "of what was not measured", "hidden confounding": "what was not measured"}
# The built-in sets speak of the treatment. These turn an assumption into the same one about another stage.
_PHRASES = {
    SELECTION: {
        **_HIDDEN,
        "being in an arm": "being in the study",
        "the covariates": "the target's terms",
        "true propensity": "true chance of being in the study",
    },
    _RESPONSE: {
        **_HIDDEN,
        "being in an arm": "responding",
        "true propensity": "true chance of responding",
    },
    FOLLOW_UP: {
        **_HIDDEN,
        "being in an arm": "staying in follow-up",
        "the covariates": "the terms of the model of follow-up",
        "true propensity": "true chance of staying in follow-up",
    },
    OVERALL: {
        **_HIDDEN,
        "being in an arm": "passing every stage",
        "true propensity": "true chance of passing every stage",
    },
}


@dataclass(frozen=True)
class Assumption:
    """One set of a model. Only its ``code``, as it was written, and its `ScopedSet`'s ``name`` hold Python."""

    code: str
    name: str
    title: str
    """What it is called, and where it holds."""
    setting: str
    """The value of a built-in set's parameter, as in "Γ = 2"."""
    statement: str
    sources: str
    """Empty for a user's own set, whose statement is then the user's own sentence."""
    detail: str
    bias: str
    """What would make its stage's fitted weights wrong, such as hidden confounding."""

    @property
    def short(self) -> str:
        return f"{self.title} ({self.setting})" if self.setting else self.title


def symbol_of(parameter: str) -> str:
    return _SYMBOLS.get(parameter, parameter)


def stages_in_words(kinds: Iterable[str], sample: Sample) -> str:
    words = {
        SELECTION: "selection into the study",
        TREATMENT: "response" if sample.roles.treatment is None else "the treatment",
        FOLLOW_UP: "follow-up",
        OVERALL: "all stages together",
    }
    return " and for ".join(words[kind] for kind in kinds)


def bias_at(kind: str, sample: Sample) -> str:
    return _BIASES[_subject(kind, sample)]


def _subject(kind: str, sample: Sample) -> str:
    return _RESPONSE if kind == TREATMENT and sample.roles.treatment is None else kind


def assumption_of(scoped: ScopedSet, sample: Sample) -> Assumption:
    model = scoped.set
    # A subclass is the user's own set, to which its parent's title and sources need not apply.
    describe = vars(type(model)).get("_description")
    setting = ""
    if describe is None:
        description = Description(f"our own constraint {_own_title(model)}", sources="")
        statement = _own_statement(model)
    else:
        description = describe(model, sample.roles.labels)
        statement = model.assumption
        parameter = model.parameter
        if parameter is not None and (parameter.value or parameter.name != "tolerance"):
            setting = f"{symbol_of(parameter.name)} = {parameter.value:g}"
    kind = scoped.stage_kind(sample)
    if scoped.declarations:
        statement = _said_of_stage(statement, _subject(kind, sample), in_panel=sample.roles.panel is not None)
    return Assumption(
        code=name_of(model) + "".join(map(repr, scoped.scopes)),
        name=scoped.name,
        title=" ".join([description.title, *_where_it_holds(scoped, sample)]),
        setting=setting,
        statement=statement,
        sources=description.sources,
        detail=description.detail,
        bias=bias_at(kind, sample),
    )


def _own_title(model: ConstraintSet) -> str:
    if isinstance(model, FunctionSet):
        return model._title()  # noqa: SLF001
    class_name, _, _ = name_of(model).partition("(")
    title = f"“{spaced(class_name)}”"
    values = {name: getattr(model, name, None) for name in getattr(model, "__dataclass_fields__", ())}
    numbers = {name.replace("_", " "): float(value) for name, value in values.items() if isinstance(value, Real)}
    settings = series(f"{name} = {number:g}" for name, number in numbers.items())
    return f"{title} with {settings}" if settings else title


def _own_statement(model: ConstraintSet) -> str:
    """A class's docstring says more of it than an assumption that it only inherits."""
    if isinstance(model, FunctionSet) or "assumption" in vars(type(model)):
        return model.assumption
    return own_docstring(model) or model.assumption


def _where_it_holds(scoped: ScopedSet, sample: Sample) -> list[str]:
    labels = sample.roles.labels
    phrases = []
    kind = scoped.stage_kind(sample)
    if kind != default_stage(sample):
        phrases.append(f"for {stages_in_words([kind], sample)}")
    code = scoped.arm_code(sample)
    if code is not None:
        phrases.append(f"in {arm_label(sample, code)}")
    conditions = [in_plain_notation(labels(scope.query.text)) for scope in scoped.scopes if isinstance(scope, Where)]
    if conditions:
        phrases.append(f"where {series(conditions)}")
    if scoped.split_by:
        phrases.append(f"within each level of {series(map(labels, scoped.split_by))}")
    return phrases


def _said_of_stage(assumption: str, kind: str, in_panel: bool) -> str:
    for of_treatment, of_stage in _PHRASES.get(kind, {}).items():
        assumption = assumption.replace(of_treatment, of_stage)
    if assumption and in_panel and kind in (TREATMENT, _RESPONSE, FOLLOW_UP):
        return "in each period, " + assumption.replace("being in an arm", "following the strategy")
    return assumption
