"""The built-in sets speak of the treatment. These are the same assumptions, said of the other stages."""

from __future__ import annotations

from cvxsens.arms.stage import FOLLOW_UP, OVERALL, SELECTION, TREATMENT

_HIDDEN = {"of hidden confounding": "of what was not measured", "hidden confounding": "what was not measured"}
_PHRASES = {
    SELECTION: {
        **_HIDDEN,
        "being in an arm": "being in the study",
        "the covariates": "the target's terms",
        "true propensity": "true chance of being in the study",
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


def said_of_stage(assumption: str, kind: str, in_panel: bool) -> str:
    for of_treatment, of_stage in _PHRASES.get(kind, {}).items():
        assumption = assumption.replace(of_treatment, of_stage)
    if assumption and in_panel and kind in (TREATMENT, FOLLOW_UP):
        return "in each period, " + assumption.replace("being in an arm", "following the strategy")
    return assumption
