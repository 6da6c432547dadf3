"""Notes and warnings about balance, common support and overfitted quantiles."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.special import expit

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("error::cvxsens.CvxsensWarning")
BOX = cs.OddsRatio(1.2)
ROLES = {"outcome": "y", "treatment": "z"}


def notes_of(table, **settings):
    return " ".join(cs.Study(table, **ROLES, **settings).bounds(BOX).notes)


def unweighted_study(is_odd, covariates, **columns):
    """One cell is treated more often than the others, and equal weights leave that as it is."""
    rng = np.random.default_rng(0)
    z = 1 * (rng.random(len(is_odd)) < np.where(is_odd, 0.75, 0.4))
    table = pd.DataFrame({**columns, "z": z, "y": rng.normal(size=len(z)), "one": 1.0})
    gap = (is_odd[z == 1].mean() - is_odd.mean()) / is_odd.std(ddof=1)
    return cs.Study(table, **ROLES, covariates=covariates, weights=cs.Given(weights="one")), gap


def plotted_rows(study):
    ax = study.plot_balance()
    pyplot.close(ax.figure)
    return [label.get_text() for label in ax.get_yticklabels()], ax.lines[0].get_xdata()


@pytest.mark.parametrize("covariates", ["C(site)", "site", ["site"], "C(site, Sum)", "C(site, Treatment('a'))"])
def test_a_reference_level_that_is_out_of_balance_is_noted_and_plotted(covariates):
    site = np.resize(list("abcdefgh"), 4000)
    study, gap = unweighted_study(site == "a", covariates, site=site)
    assert f"large for site = a ({gap:.2f})" in study.bounds(BOX).notes[0]
    rows, treated_gaps = plotted_rows(study)
    assert sorted(rows) == [f"site = {level}" for level in "abcdefgh"]
    assert treated_gaps[0] == pytest.approx(gap)
    assert study.balance()["term"].nunique() == 7


def test_the_reference_cell_of_an_interaction_is_checked():
    site = np.resize(list("abc"), 3000)
    old = np.arange(3000) % 2 == 1
    study, gap = unweighted_study((site == "a") & ~old, "site * old", site=site, old=old)
    assert f"large for site = a × old = False ({gap:.2f})" in study.bounds(BOX).notes[0]
    assert len(plotted_rows(study)[0]) == 3 + 1 + 6


def test_overlap_weights_get_no_claim_of_bias_where_the_arms_agree():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    table = pd.DataFrame({"x": x, "z": 1 * (rng.random(6000) < expit(x**2 + x - 1.5)), "y": x})
    study = cs.Study(table, **ROLES, covariates="x", estimand="ato")
    after = study.balance()["after"]
    assert np.ptp(after) < 1e-6 and after.abs().min() > 0.1
    assert "biased" not in " ".join(study.bounds(BOX).notes)


def test_arms_that_agree_away_from_their_target_are_said_to_be_another_population():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    table = pd.DataFrame({"x": x, "z": 1 * (rng.random(4000) < expit(x - 1.5)), "y": x})
    scores = cs.Study(table, **ROLES, covariates="x", estimand="ato").propensity
    table["overlap"] = np.where(table["z"], 1 - scores, scores)
    gap = (np.average(x, weights=table["overlap"]) - x.mean()) / x.std(ddof=1)
    study = cs.Study(table, **ROLES, covariates="x", weights=cs.Given(weights="overlap"))
    (note,) = study.bounds(cs.RiskRatio(1.2)).notes
    assert f"agree with each other on x ({gap:.2f})" in note and "biased" not in note


def with_scores(control_range, treated_range):
    scores = np.r_[np.linspace(*control_range, 300), np.linspace(*treated_range, 300)]
    return pd.DataFrame({"e": scores, "z": np.repeat([0, 1], 300), "y": np.sin(np.arange(600))})


def test_treated_scores_above_every_controls_warn_only_if_they_are_in_the_target():
    table = with_scores((0.2, 0.6), (0.2, 0.8))
    share = (table.query("z == 1")["e"] > 0.6).mean()
    with pytest.warns(cs.OverlapWarning, match=f"z = 0: {share:.0%} of its target population"):
        notes_of(table, weights=cs.Given(propensity="e"), estimand="att")
    assert "overlap" not in notes_of(table, weights=cs.Given(propensity="e"), estimand="atc")


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
def test_scores_that_part_the_arms_warn_for_every_estimand(estimand):
    with pytest.warns(cs.OverlapWarning, match="No weighting of the arm"):
        notes_of(with_scores((0.3, 0.49), (0.51, 0.7)), weights=cs.Given(propensity="e"), estimand=estimand)


def matched_sets(size):
    places = np.arange(240)
    noise = np.random.default_rng(0).normal(size=240)
    table = pd.DataFrame({"group": places // size, "z": 1 * (places % size == 0), "y": noise})
    return cs.Study(table, **ROLES, covariates="C(group)", estimand="att")


@pytest.mark.parametrize("size", [2, 5])
def test_a_quantile_with_many_terms_warns_and_cross_fitting_widens_its_bounds(size):
    study = matched_sets(size)
    with pytest.warns(cs.CvxsensWarning, match=f"{240 // size - 1} terms.*too narrow.*folds"):
        narrow = study.bounds(cs.QuantileBalancing(3))
    wide = study.bounds(cs.QuantileBalancing(3, folds=5))
    assert narrow.upper - narrow.lower < 0.9 * (wide.upper - wide.lower)


def test_a_quantile_with_few_terms_or_no_part_to_play_does_not_warn():
    study = matched_sets(2)
    results = [study.bounds(cs.QuantileBalancing(3, "group")), study.bounds(cs.QuantileBalancing(1))]
    results.append(matched_sets(40).bounds(cs.QuantileBalancing(3)))
    assert not any("too narrow" in note for result in results for note in result.notes)
