"""Functions with further arguments, and what the arm derives for them."""

import functools
import pickle

import numpy as np
import plain
import pytest
from pairs import ends, study_of

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(7, 90, selection=0.3)
STUDY = study_of(TABLE)


def limited(w, arm, gamma, *, least=None):
    """The odds ratio is limited."""
    return [arm.odds_ratio(w) <= gamma, arm.odds_ratio(w) >= (least or 1 / gamma)]


FAMILY = cs.constraint(limited)


def test_a_function_with_further_arguments_is_a_family():
    expected = pytest.approx(plain.bounds(plain.arms(TABLE), plain.odds_ratio(2)), abs=1e-6)
    assert ends(STUDY.bounds(pickle.loads(pickle.dumps(FAMILY))(2))) == expected
    assert ends(STUDY.bounds(pickle.loads(pickle.dumps(FAMILY(gamma=2))))) == expected
    assert STUDY.sweep(FAMILY, [1, 2]).to_frame().loc[1, ["lower", "upper"]].tolist() == expected
    assert STUDY.sensitivity_value(FAMILY).value == pytest.approx(STUDY.sensitivity_value(cs.OddsRatio).value, rel=1e-4)


def test_a_function_with_defaults_is_both_a_set_and_a_family():
    both = cs.constraint(lambda w, arm, gamma=3: limited(w, arm, gamma))
    expected = pytest.approx(plain.bounds(plain.arms(TABLE), plain.odds_ratio(2)), abs=1e-6)
    assert ends(STUDY.bounds(both)) == pytest.approx(ends(STUDY.bounds(cs.OddsRatio(3))))
    assert ends(STUDY.bounds(both(gamma=2))) == expected
    assert STUDY.sweep(both, [1, 2]).to_frame().loc[1, ["lower", "upper"]].tolist() == expected


@pytest.mark.parametrize("model", [FAMILY(2), cs.constraint(lambda w, arm: [w <= 9])])
def test_a_set_with_no_argument_left_is_not_a_family(model):
    with pytest.raises(cs.ModelError, match="takes no more arguments"):
        STUDY.sweep(model, [1, 2])


def test_its_arguments_are_in_its_name():
    assert "limited(2, least=0.25): The odds ratio is limited" in str(STUDY.bounds(FAMILY(2.0, least=np.float64(0.25))))
    assert repr(FAMILY(np.ones((9, 9)))) == "limited(...)"


@pytest.mark.parametrize(
    "function", [functools.partial(limited, gamma=2), lambda w, arm, gamma=2: limited(w, arm, gamma), lambda *both: []]
)
def test_a_function_that_needs_nothing_more_is_a_set(function):
    assert isinstance(cs.constraint(function), cs.ConstraintSet)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: STUDY.bounds(FAMILY), r"limited\(gamma, least\) is a family"),
        (lambda: FAMILY & cs.OddsRatio(2), "is a family"),
        (lambda: cs.OddsRatio(2) & FAMILY, "is a family"),
        (lambda: FAMILY.within("flag"), "is a family"),
        (lambda: FAMILY(), "gamma"),
        (lambda: FAMILY(2, most=3), "most"),
    ],
)
def test_a_family_is_not_a_set(call, words):
    with pytest.raises(cs.ModelError, match=words):
        call()


def test_weights_that_are_no_odds_are_refused():
    # In each arm, one observation stands for all who are outside it, and the others only for themselves.
    outside = len(TABLE) - TABLE.groupby("a")["a"].transform("size")
    study = study_of(TABLE.assign(given=1 + outside * ~TABLE["a"].duplicated()), "ate", "given")
    with pytest.raises(cs.ModelError, match="have no odds ratio"):
        study.bounds(FAMILY(2))
    shares = cs.constraint(lambda w, arm: [arm.unseen_shares() @ w <= 9])
    with pytest.raises(cs.ModelError, match="no share of anyone"):
        study_of(TABLE, weights="given").bounds(shares)
