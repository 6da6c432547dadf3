"""Events as words or in other codes: each is read as it is meant, or refused with a remedy that keeps its meaning."""

import ast
import re

import numpy as np
import pytest
from small_study import simulate, study_of

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("error", "ignore::cvxsens.OverlapWarning")

_RNG = np.random.default_rng(0)
TABLE = simulate().assign(t=_RNG.uniform(0, 9, 200), code=_RNG.integers(0, 3, 200)).sort_values("code")


def with_words(*words):
    return TABLE.assign(status=TABLE["code"].map(dict(enumerate(words))))


def timed(table, event, cause=None):
    return study_of(table, outcome="t", event=event, covariates=None, statistic=cs.Risk(5, cause))


def incidence(arm, is_counted):
    """The Aalen–Johansen estimate at time 5. No times are tied."""
    arm = arm.assign(is_counted=is_counted).sort_values("t")
    at_risk = np.arange(len(arm), 0, -1)
    survival_before = np.cumprod(1 - (arm["code"] > 0) / at_risk).shift(fill_value=1)
    return (survival_before * arm["is_counted"] / at_risk)[arm["t"] <= 5].sum()


def risk_difference(*codes):
    control, treated = (incidence(arm, arm["code"].isin(codes)) for _, arm in TABLE.groupby("z"))
    return treated - control


def remedies(table, event):
    with pytest.raises(cs.DataError) as caught:
        timed(table, event)
    return [ast.literal_eval(text) for text in re.findall(r"""event=("[^"]+"|'[^']+')""", str(caught.value))]


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize("censored", ["censored", " Censored", "alive"])
def test_a_cause_may_be_a_word(censored, kind):
    table = with_words(censored, "relapse", "death").astype({"status": kind})
    assert timed(table, "status", "relapse").estimate == pytest.approx(risk_difference(1))
    assert timed(table, "status", "death").estimate == pytest.approx(risk_difference(2))


def test_results_name_the_word_and_count_its_events():
    by_word = timed(with_words("censored", "relapse", "death"), "status", "relapse")
    by_code = timed(TABLE.assign(status=TABLE["code"]), "status", "1")
    box = cs.OddsRatio(1.5)
    assert by_word.bounds(box).summary().split() == by_code.bounds(box).summary().replace("code 1", "relapse").split()
    assert by_word.curves(box, [2, 5]).to_frame().equals(by_code.curves(box, [2, 5]).to_frame())
    assert repr(cs.Risk(5, cause="relapse")) == "Risk(5, cause='relapse')"


def test_one_word_beside_censored_needs_no_cause():
    assert timed(with_words("censored", "stroke", "stroke"), "status").estimate == pytest.approx(risk_difference(1, 2))


@pytest.mark.parametrize(
    ("words", "cause", "message"),
    [
        (("censored", "relapse", "death"), None, r"Risk\(horizon, cause='death'\)"),
        (("censored", "relapse", "death"), 1, "name it by its word"),
        (("censored", "relapse", "death"), "relaps", "Did you mean 'relapse'"),
        (("censored", "relapse", "death"), "censored", "cannot be the cause"),
        (("censored", "lost to follow-up", "death"), "death", "not clear which of these mean censored"),
        (("well", "relapse", "death"), "death", "'death', 'relapse', 'well'. It is not clear"),
        (("censored", "Death", "death"), "death", "Spell 'Death' and 'death' alike"),
        ((0, 1, "."), None, "holds numbers, but also '.'"),
        ((0, 1, 2), "relapse", "choose one of those codes"),
    ],
)
def test_words_whose_meaning_is_not_clear_are_refused(words, cause, message):
    with pytest.raises(cs.DataError, match=message):
        timed(with_words(*words), "status", cause)


CNSR = np.where(TABLE["code"] > 0, 0, 1 + TABLE["age"] % 3)


@pytest.mark.parametrize(
    ("table", "event"),
    [
        (with_words("censored", "relapse", "death"), "status"),
        (with_words("Alive", "Dead", "Dead").rename(columns={"status": "vital status"}), "vital status"),
        (TABLE.assign(CNSR=CNSR), "CNSR"),
        (TABLE.assign(CNSR=CNSR), "1 - CNSR"),
        (TABLE.assign(CNSR=CNSR), "2 - CNSR"),
        (with_words(0, 1, 1), "status + 1"),
        (with_words(9, 1, 1), "status"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_remedy_never_makes_the_censored_the_events(table, event):
    (remedy,) = remedies(table, event)
    assert timed(table, remedy).estimate == pytest.approx(risk_difference(1, 2))


def test_a_remedy_does_not_guess_between_words_that_could_mean_either():
    offered = remedies(with_words("yes", "no", "no"), "status")
    assert offered and not any("'yes'" in remedy or "'no'" in remedy for remedy in offered)
