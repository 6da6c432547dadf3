"""Weights and scores that the user already has, as matching and other packages leave them."""

import numpy as np
import pandas as pd
import pytest
from small_study import ends, simulate, study_of

import cvxsens as cs

RNG = np.random.default_rng(0)
TABLE = simulate(300).assign(matched=1.0 * (RNG.random(300) < 0.7), varied=RNG.uniform(1, 3, 300))
ODDS = cs.OddsRatio(1.5)


def study(table, estimand="att", **settings):
    return study_of(table, covariates=None, estimand=estimand, weights=cs.Given(weights="given"), **settings)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_observations_with_no_weight_change_nothing(estimand):
    table = TABLE.assign(given=TABLE["matched"])
    matched = table[table["given"] > 0]
    whole, part = (study(rows, estimand).bounds(ODDS, n_boot=20, seed=0) for rows in (table, matched))
    means = matched.groupby("z")["y"].mean()
    assert whole.estimate == pytest.approx(means[1] - means[0])
    assert whole.n_dropped == len(table) - len(matched)
    pd.testing.assert_frame_equal(whole.replicates, part.replicates)


def test_weights_of_zero_do_not_lengthen_follow_up():
    table = cs.datasets.simulate_survival(600, seed=0).data
    is_matched = (table["treated"] == 1) | (table["time"] < table["time"].quantile(0.7))
    table["given"] = 1.0 * is_matched
    settings = {"outcome": "time", "event": "event", "treatment": "treated", "statistic": cs.Quantile(0.5)}
    whole, part = (study(rows, **settings).bounds(ODDS) for rows in (table, table[is_matched]))
    assert ends(whole) == ends(part)


@pytest.mark.parametrize("filler", [0, 1, 7])
def test_an_arm_that_needs_no_weights_may_hold_any_one_number(filler):
    table = TABLE.assign(given=TABLE["varied"].where(TABLE["z"] == 0, filler))
    treated, controls = table[table["z"] == 1], table[table["z"] == 0]
    assert study(table).estimate == pytest.approx(
        treated["y"].mean() - np.average(controls["y"], weights=controls["given"])
    )


def test_non_respondents_with_no_weight_stay_in_the_population():
    table = TABLE.assign(y=TABLE["y"].where(TABLE["z"] == 1), given=TABLE["varied"] * TABLE["z"])
    assert study(table, "mean", treatment=None).n_used == len(table)


@pytest.mark.parametrize(
    "analyse", [lambda own: own.estimate, lambda own: own.bounds(ODDS)], ids=["estimate", "bounds"]
)
def test_weights_that_vary_in_an_arm_that_is_not_weighted_are_named(analyse):
    with pytest.warns(cs.CvxsensWarning, match="'given' vary in the arm z = 1.*not used"):
        analyse(study(TABLE.assign(given=TABLE["varied"])))


def test_given_scores_have_their_estimate_and_their_note_under_any_set():
    own = study_of(TABLE.assign(chance=0.5), covariates=None, weights=cs.Given(propensity="chance"))
    bounds = own.bounds(cs.Positivity(0.3), n_boot=20, seed=0)
    assert bounds.estimate == own.estimate
    assert any("cannot be refitted" in note for note in bounds.notes)
