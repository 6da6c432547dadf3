"""What a panel reports for each period, and its warnings."""

import warnings

import numpy as np
import plain_panel
import pytest
from panel_pairs import COHORT, DESIGNS, LOSSY, Design, text_of
from scipy import special

import cvxsens as cs

LARGE = plain_panel.simulate(9, n=2000, loss=0.05)


def followers(rows, level):
    """Whether each row's person had followed the level before it, and whether they still do."""
    has_followed = (rows["a"] == level).groupby(rows["id"]).cummin()
    return has_followed.groupby(rows["id"]).shift(fill_value=True), has_followed


@pytest.mark.parametrize("name", ["loss", "survey weights", "never stopped", "among"])
def test_the_summary_has_a_line_for_each_strategy_and_period(name):
    design = DESIGNS[name]
    rows = design.rows()
    if design.query is not None:
        rows = rows[rows["id"].isin(rows.query("t == 0").query(design.query)["id"])]
    stayed_before = rows.groupby("id")["of_staying"].shift(fill_value=1)
    rows = rows.assign(weight=1 / (rows["of_treatment"] * stayed_before).groupby(rows["id"]).cumprod())
    summary = text_of(design.study())
    for level in (0, 1):
        for t, period in rows[followers(rows, level)[1]].groupby("t"):
            combined = period["mass"] * period["weight"]
            size = combined.sum() ** 2 / (combined**2).sum()
            largest = period["weight"].max()
            assert (
                f"t = {t}: {len(period)} follow it, effective sample size {size:.0f}, largest weight {largest:.1f}"
                in summary
            )


def test_the_bounds_say_that_gamma_is_for_each_period():
    study = COHORT.study()
    note = "A gamma for each period is not one for the whole course"
    assert note in text_of(study.bounds(cs.OddsRatio(1.5)))
    assert note not in text_of(study.bounds(cs.OddsRatio(1.5).at("overall")))


@pytest.mark.parametrize("stage", ["treatment", "follow-up"])
def test_balance_compares_those_who_passed_a_period_with_all_who_reached_it(stage):
    design = COHORT.but(survey="survey")
    rows = design.rows()
    table = design.study().balance(stage=stage)
    assert "lag(a)" not in set(table["term"]), "it is the same for all who reached a period"
    table = table.query("term == 'x'").set_index(["level", "period"])
    assert len(table) == 6
    for (level, t), shown in table.iterrows():
        had_followed, has_followed = followers(rows, level)
        if stage == "treatment":
            reached, passed, chance = had_followed, has_followed, "of_treatment"
        else:
            reached, passed, chance = has_followed, has_followed & ~rows["lost"], "of_staying"
        reached = rows[reached & (rows["t"] == t)]
        passed = rows[passed & (rows["t"] == t)]
        assert shown["target"] == pytest.approx(np.average(reached["x"], weights=reached["mass"]))
        assert shown["mean_before"] == pytest.approx(np.average(passed["x"], weights=passed["mass"]))
        assert shown["mean_after"] == pytest.approx(np.average(passed["x"], weights=passed["mass"] / passed[chance]))


def are_plotted(values, ax):
    points = np.vstack([line.get_xydata() for line in ax.lines] + [dots.get_offsets() for dots in ax.collections])
    return [np.isclose(points, value).any() for value in values]


def test_the_plot_of_balance_shows_one_period_or_all():
    study = COHORT.study()
    table = study.balance()
    assert all(are_plotted(table["after"], study.plot_balance()))
    assert are_plotted(table["after"], study.plot_balance(period=1)) == (table["period"] == 1).tolist()


@pytest.mark.parametrize("name", ["loss", "never stopped"])
def test_calibrate_gives_each_periods_odds_ratios(name):
    design = DESIGNS[name]
    rows = design.rows()
    reduced = plain_panel.with_chances(rows, ["v", "a_before"], never_stops=design.never_stops)
    is_open = rows["of_treatment"] < 1
    moves = special.logit(rows["of_treatment"][is_open]) - special.logit(reduced["of_treatment"][is_open])
    expected = np.exp(moves.abs()).groupby(rows["t"]).agg(["median", "max"])
    shown = design.study().calibrate().to_frame().query("term == 'x'").set_index("period")
    assert shown[["median", "max"]].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5)


def test_calibrate_gives_each_periods_odds_of_staying():
    rows = COHORT.rows()
    reduced = plain_panel.with_chances(rows, censoring=[])
    moves = special.logit(rows["of_staying"]) - special.logit(reduced["of_staying"])
    expected = np.exp(moves.abs())[~rows["lost"]].groupby(rows["t"]).max()
    shown = COHORT.study().calibrate(stage="follow-up").to_frame()
    assert shown["max"].tolist() == pytest.approx(expected.tolist(), rel=1e-5)


def warnings_of(study):
    """Those of the bounds, each of which must be in the summary too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bounds = study.bounds(cs.OddsRatio(1.5))
    messages = [str(warning.message) for warning in caught]
    assert all(message in text_of(bounds) for message in messages)
    return " ".join(messages)


def test_right_models_and_many_followers_get_no_warning():
    assert warnings_of(Design(LARGE).study()) == ""


def test_few_followers_get_a_warning():
    design = Design(LOSSY.query("id < 120"))
    n_followers = len(design.arms[1].values)
    assert f"Few followers: only {n_followers} people followed the strategy a = 0" in warnings_of(design.study())


def test_an_extreme_product_gets_a_warning_though_no_period_is_extreme():
    person = Design(LARGE).arms[0].data["id"].iloc[0]
    design = Design(LARGE.assign(chance=LARGE["chance"].mask(LARGE["id"] == person, 0.1)), given="chance")
    largest = design.arms[0].fitted_from(0).max()
    messages = warnings_of(design.study())
    assert f"Extreme weights in the strategy a = 1: their product over the periods reaches {largest:,.0f}" in messages
    assert "Poor overlap" not in messages


def test_someone_who_could_hardly_follow_gets_a_warning():
    stops = LARGE.query("t == 0 and a == 0").index[0]
    design = Design(LARGE.assign(chance=LARGE["chance"].mask(LARGE.index == stops, 0.001)), given="chance")
    messages = warnings_of(design.study())
    assert (
        "Poor overlap in the strategy a = 1: at t = 0, some who had followed it so far have a probability of 0.001"
        in messages
    )


def test_a_model_that_omits_the_earlier_treatment_gets_a_warning():
    assert "Add lag(a) to covariates" in warnings_of(Design(LARGE).study(covariates="x + v"))


def test_the_earlier_treatment_may_be_shifted_by_hand():
    assert warnings_of(Design(plain_panel.with_history(LARGE)).study(covariates="x + v + a_before")) == ""


def test_a_model_that_misses_the_period_gets_a_warning_whose_remedy_works():
    is_spared = (LARGE["t"] == 1) & (LARGE["id"] % 3 == 0)
    design = Design(LARGE.assign(a=LARGE["a"].mask(is_spared, 0)))
    assert "Add C(t) * C(lag(a)) to covariates" in warnings_of(design.study())
    assert "Add" not in warnings_of(design.study(covariates="x + v + C(t) * C(lag(a))"))


def test_a_rate_of_loss_that_changes_gets_a_warning_whose_remedy_works():
    design = Design(LARGE[(LARGE["t"] == 0) | (LARGE["id"] % 4 > 0)])
    assert "Add C(t) to censoring" in warnings_of(design.study())
    assert warnings_of(design.study(censoring="x + C(t)")) == ""
