"""Coefficients that vary: treatment rules, contrasts of expressions, and the regression of the individual effect."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import plain_targets
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from pairs import SETS, WEIGHTS, ends, study_of
from scipy.special import expit

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

TABLE = plain.simulate(4, 240)
ODDS = cs.OddsRatio(1.5)
SIGNED = cs.Contrast({1: "x1 + 0.3", 0: "-x1 - 0.3"})
RULE = cs.Policy("x2 > 1.5", against=0)


def study(estimand="ate", table=TABLE, **options):
    options = {"outcome": "y", "treatment": "a", "covariates": plain.COVARIATES} | options
    return cs.Study(table, estimand=estimand, **options)


def figures(result, columns=("lower", "upper")):
    return result.to_frame()[list(columns)].to_numpy(float)


def plain_bounds(table, coefficient, terms, sets, **options):
    """Of the mean of the coefficient times the individual effect, by the formula in the manual."""
    found = np.zeros(2)
    for arm in plain.arms(table, **options):
        c, y = arm.coefficient * coefficient, table["y"].to_numpy()
        root = np.sqrt(arm.sample_weights * arm.nominal)
        mu = terms @ np.linalg.lstsq(terms[arm.inside] * root[:, None], arm.outcome * root, rcond=None)[0]
        residuals = plain_targets.among(replace(arm, values=(np.sign(c) * (y - mu))[arm.inside]), np.abs(c))
        means = [np.average(each, weights=arm.all_mass) for each in (c * mu, np.abs(c))]
        found += means[0] + means[1] * plain.arm_bounds(residuals, *sets)
    return found


@pytest.mark.parametrize("sample_weights", [None, "survey"])
@pytest.mark.parametrize("name", ["odds", "risk", "positivity", "equations", "nominal", "variance", "kl"])
def test_a_signed_coefficient_matches_a_plain_program(name, sample_weights):
    c = TABLE["x1"].to_numpy() + 0.3
    expected = plain_bounds(TABLE, c, np.c_[np.ones(len(c)), c], SETS[name][1], sample_weights=sample_weights)
    assert ends(study(SIGNED, sample_weights=sample_weights).bounds(SETS[name][0])) == pytest.approx(expected, abs=2e-5)


def test_the_regression_at_points_matches_a_plain_program():
    g = plain.with_constant(TABLE, ["x1"])
    expected = [
        plain_bounds(TABLE, g @ np.linalg.solve(g.T @ g / len(g), [1, x]), g, [plain.odds_ratio(1.5)]) for x in (-1, 2)
    ]
    assert figures(study().conditional_effects(ODDS, "x1", {"x1": [-1, 2]})) == pytest.approx(np.array(expected))


# The three identities


@pytest.mark.parametrize("name", SETS)
def test_adding_a_constant_moves_the_bounds_as_it_moves_the_estimand(name):
    model, moved = SETS[name][0], TABLE.assign(y=TABLE["y"] + 100)
    for estimand, change in (
        (SIGNED, 0),
        (cs.Policy("x2 > 1.5"), 100),
        (cs.Contrast({1: "x2"}), 100 * TABLE["x2"].mean()),
    ):
        before, after = (ends(study(estimand, each).bounds(model)) for each in (TABLE, moved))
        assert after == pytest.approx(before + change, abs=1e-4)


@pytest.mark.parametrize("name", SETS)
def test_a_rules_gain_is_its_share_times_the_effect_among_those_it_treats(name):
    model, share = SETS[name][0], np.mean(TABLE["x2"] > 1.5)
    among = ends(study(among="x2 > 1.5").bounds(model))
    assert ends(study(RULE).bounds(model)) == pytest.approx(share * among, abs=1e-5)


def test_with_no_confounding_the_coefficients_are_the_interactions_of_a_weighted_regression():
    score = smf.logit("a ~ x1 + x2 + flag", TABLE).fit(disp=0).predict()
    fit = smf.wls("y ~ a * (x1 + flag)", TABLE, weights=np.where(TABLE["a"], 1 / score, 1 / (1 - score))).fit()
    found = study().conditional_effects(cs.OddsRatio(1), "x1 + flag").to_frame()
    for column in ("estimate", "lower", "upper"):
        assert found[column].tolist() == pytest.approx(fit.params[["a", "a:x1", "a:flag"]].tolist(), abs=1e-6)


# The table of pairs. A saturated regression is the subgroups, and a rule is its share of one, whatever else is asked.

TIMED = plain_targets.with_times(TABLE)
DROPOUT = TABLE.assign(y=TABLE["y"].mask(np.random.default_rng(0).random(len(TABLE)) < expit(TABLE["x1"] - 2)))
OPTIONS = {
    **{name: {"weights": weights} for name, weights in WEIGHTS.items() if name != "continuation"},
    "query": {"among": "x1 > -1"},
    "overlap": {"among": cs.Overlap()},
    "trimmed": {"among": cs.Trimmed(0.25)},
    "survey": {"sample_weights": "survey", "cluster": "village"},
    "strata": {"strata": "dose"},
    "outcome model": {"outcome_model": "linear"},
    "unstabilised": {"stabilized": False},
    "restricted mean": {"table": TIMED, "event": "event", "statistic": cs.RestrictedMean(2)},
    "risk": {"table": TIMED, "event": "event", "statistic": cs.Risk(2)},
    "censoring": {"table": TIMED, "event": "event", "statistic": cs.Risk(2), "censoring": "x1"},
    "dropout": {"table": DROPOUT, "censoring": "x1"},
}
RESAMPLED = {"n_boot": 4, "seed": 0, "interval": "percentile"}
WITH_INTERVAL = ("lower", "upper", "ci_lower", "ci_upper")


@pytest.mark.parametrize("name", OPTIONS)
def test_a_saturated_regression_is_the_subgroups_with_each_option(name):
    own = study(**OPTIONS[name])
    regressed = own.conditional_effects(ODDS, "flag", {"flag": [0, 1]}, **RESAMPLED)
    expected = figures(own.subgroups(ODDS, "flag", **RESAMPLED), WITH_INTERVAL)
    assert figures(regressed, WITH_INTERVAL) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_a_saturated_regression_is_the_subgroups_under_each_set(name):
    model, own = SETS[name][0], study(covariates="x1 + x2")
    regressed = own.conditional_effects(model, "flag", {"flag": [0, 1]})
    assert figures(regressed) == pytest.approx(figures(own.subgroups(model, "flag")), abs=1e-4)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_rules_gain_is_proportional_to_the_effect_among_those_it_treats_with_each_option(name):
    own = study(cs.Policy("flag == 1", against=0), **OPTIONS[name])
    found, subgroup = own.bounds(ODDS, n_boot=8, seed=0), study(**OPTIONS[name]).subgroups(ODDS, "flag")
    estimate, *expected = figures(subgroup, ["estimate", "lower", "upper"])[1]
    assert 0.3 < own.estimate / estimate < 0.7
    assert ends(found) == pytest.approx(own.estimate / estimate * np.array(expected), abs=1e-6)
    assert found.n_feasible == 8 and found.ci_lower <= found.percentile_lower < found.percentile_upper <= found.ci_upper


@pytest.mark.parametrize("name", SETS)
def test_each_set_gives_the_default_interval_of_a_signed_coefficient(name):
    found = study(SIGNED).bounds(SETS[name][0], n_boot=5, seed=0)
    assert found.n_failed == 0
    assert -np.inf < found.ci_lower <= found.percentile_lower < found.percentile_upper <= found.ci_upper < np.inf


@pytest.mark.parametrize("name", ["odds", "tolerance", "variance"])
def test_each_resample_computes_its_own_coefficients(name):
    model = cs.OddsRatio(3) & cs.EstimatingEquations("x2") if name == "tolerance" else SETS[name][0]
    replicates = study().conditional_effects(model, "x1", **RESAMPLED).replicates[["lower", "upper"]]
    for b in range(2):
        expected = figures(study(table=plain.resample(TABLE, 0, b)).conditional_effects(model, "x1"))
        assert replicates.xs(b, level="resample").to_numpy() == pytest.approx(expected, abs=1e-5)


# The points of a band share their resamples. Each must agree with solving that point on its own.

POINTS = {"x1": np.linspace(-2, 2, 5)}
CELLS = {"dose": [0, 1, 2, 0, 1, 2], "flag": [0, 0, 0, 1, 1, 1]}
BAND_OPTIONS = OPTIONS | {
    "att": {"estimand": "att"},
    "three arms": {"treatment": "copies", "estimand": cs.Contrast({3: 1, 2: -0.5, 1: -0.5})},
    "binary": {"table": plain.simulate(4, 240, "binary")},
    "poor overlap": {"table": plain.simulate(4, 240, selection=2)},
}
BOXES = {
    "risk": cs.RiskRatio(1.6),
    "positivity": cs.Positivity(0.01),
    "no confounding": cs.OddsRatio(1),
    "wide": cs.OddsRatio(1e4),
    "by arm": cs.OddsRatio(3).on(1) & cs.RiskRatio(1.2).on(0),
    "by query": cs.OddsRatio(3) & cs.OddsRatio(1.2).where("x2 > 2"),
    "too wide": cs.OddsRatio(1e30),
    "crossed limits": cs.OddsRatio(1.5) & cs.Positivity(0.2),
}


def band_both_ways(own, model, terms, at, n_boot=6, every=2):
    """The band, once it is seen to agree with some of its points solved alone."""
    together = own.conditional_effects(model, terms, at, n_boot=n_boot, seed=5)
    points, frame = pd.DataFrame(at), together.to_frame()
    for place in range(len(points) - 1, -1, -every):
        alone = own.conditional_effects(model, terms, points.iloc[[place]], n_boot=n_boot, seed=5)
        replicates = together.replicates.iloc[place * n_boot : (place + 1) * n_boot].reset_index(drop=True)
        pd.testing.assert_frame_equal(replicates, alone.replicates.reset_index(drop=True), rtol=0, atol=1e-9)
        pd.testing.assert_frame_equal(frame.iloc[[place]].reset_index(drop=True), alone.to_frame(), rtol=0, atol=1e-9)
    return together


@pytest.mark.parametrize(
    ("terms", "at"), [("x1 + I(x1**2)", POINTS), ("C(dose) * flag", CELLS)], ids=["curve", "cells"]
)
@pytest.mark.parametrize("name", BAND_OPTIONS)
def test_a_band_is_its_points_with_each_option(name, terms, at):
    band_both_ways(study(**BAND_OPTIONS[name]), ODDS, terms, at)


@pytest.mark.parametrize("name", BOXES)
def test_a_band_is_its_points_under_each_box(name):
    band_both_ways(study(), BOXES[name], "x1", POINTS)


def test_a_band_has_the_added_observation_of_its_points():
    found = band_both_ways(study(**BAND_OPTIONS["poor overlap"]), ODDS, "x1", POINTS, n_boot=40)
    assert any("added observation" in note for note in found.notes)


def test_a_long_band_is_solved_in_parts():
    assert len(band_both_ways(study(), ODDS, "x1", {"x1": np.linspace(-2, 2, 65)}, n_boot=1, every=13).to_frame()) == 65


def test_a_band_fails_only_at_the_points_that_a_resample_lacks():
    treated, control = (TABLE.index[TABLE["a"] == level] for level in (1, 0))
    table = TABLE.assign(site=np.where(TABLE.index.isin([*treated[:25], control[0]]), 3, TABLE["dose"]))
    found = band_both_ways(study(table=table), ODDS, "C(site)", {"site": range(4)}, n_boot=20)
    *common, rare = found.to_frame()["n_feasible"]
    assert common == [20] * 3 and 0 < rare < 20


def test_a_band_needs_no_one_at_the_horizon_if_the_last_time_is_an_event():
    table = TIMED.assign(event=TIMED["event"].mask(TIMED["y"] == TIMED.groupby("a")["y"].transform("max"), 1))
    own = study(table=table, event="event", statistic=cs.RestrictedMean(table["y"].max() + 1), censoring="x1")
    assert band_both_ways(own, ODDS, "x1", POINTS).to_frame()["n_feasible"].min() > 0


def test_the_resamples_of_a_band_match_a_plain_program():
    replicates = study().conditional_effects(ODDS, "x1", POINTS, n_jobs=2, **RESAMPLED).replicates[["lower", "upper"]]
    g = plain.with_constant(table := plain.resample(TABLE, 0, 3), ["x1"])
    factors = (g @ np.linalg.solve(g.T @ g / len(g), [1, x]) for x in POINTS["x1"])
    expected = np.array([plain_bounds(table, c, g, [plain.odds_ratio(1.5)]) for c in factors])
    assert replicates.xs(3, level="resample").to_numpy() == pytest.approx(expected, abs=1e-6)


def test_a_rule_for_three_arms_is_the_sum_over_those_it_assigns():
    rule = study(cs.Policy("np.where(x1 > 0, 2, flag)"), treatment="dose")
    queries = {2: "x1 > 0", 1: "x1 <= 0 and flag == 1", 0: "x1 <= 0 and flag == 0"}
    parts = [
        TABLE.eval(query).mean() * ends(study_of(TABLE, {level: 1}, among=query).bounds(ODDS))
        for level, query in queries.items()
    ]
    assert ends(rule.bounds(ODDS)) == pytest.approx(sum(parts))


def test_a_probability_of_treatment_mixes_the_arms():
    arms = study().bounds(ODDS).arms[["lower", "upper"]]
    found = study(cs.Policy("0.3 + 0 * x1")).bounds(ODDS)
    assert ends(found) == pytest.approx(0.3 * arms.loc[1].to_numpy() + 0.7 * arms.loc[0].to_numpy())


def test_a_comparison_is_true_for_the_treated_level_whatever_its_code():
    named = TABLE.assign(a=np.where(TABLE["a"], "drug", "none"))
    expected = study(cs.Policy("x1 > 0", against=0)).estimate
    assert study(cs.Policy("x1 > 0", against=1), TABLE.assign(a=1 - TABLE["a"]), treated=0).estimate == pytest.approx(
        expected
    )
    found = study(cs.Policy("x1 > 0", against=0), named, treated="drug").bounds(ODDS)
    assert found.estimate == pytest.approx(expected) and "probability 0" in found.estimand


def test_a_level_may_be_named_as_text():
    assert study(cs.Policy("x2 > 1.5", against="0")).estimate == study(RULE).estimate


def test_sweeps_searches_pools_exports_and_pickles():
    own = pickle.loads(pickle.dumps(study(RULE)))
    found = own.sensitivity_value(cs.OddsRatio)
    assert figures(own.sweep(cs.OddsRatio, [found.point_value]))[0, 0] == pytest.approx(0, abs=1e-4)
    tables = [TABLE, TABLE.assign(y=TABLE["y"] + TABLE["x1"] * TABLE["a"])]
    parts = [study(table=each).conditional_effects(ODDS, "x1", n_boot=5, seed=seed) for seed, each in enumerate(tables)]
    pooled = cs.pool(parts)
    assert figures(pooled) == pytest.approx(np.mean([figures(each) for each in parts], axis=0))
    assert all("point by point" in text and "x1" in text for text in (pooled.to_markdown(), pooled.to_latex()))


def test_a_joint_set_needs_the_same_absolute_coefficient_in_both_arms():
    @cs.joint_constraint
    def same_x2(w, arms):
        means = [(arm.sample_weights * arm.data["x2"].to_numpy()) @ w[level] / arm.size for level, arm in arms.items()]
        return [means[0] == means[1]]

    model = cs.OddsRatio(2) & cs.EstimatingEquations("1") & same_x2
    among = ends(study(among="x2 > 1.5").bounds(model))
    assert ends(study(RULE).bounds(model)) == pytest.approx(np.mean(TABLE["x2"] > 1.5) * among, abs=1e-6)
    with pytest.raises(cs.ModelError, match="differ in size"):
        study(cs.Policy("x2 > 1.5")).bounds(model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: study(cs.Policy("y > 0")), "outcome"),
        (lambda: study(cs.Contrast({1: "a", 0: -1})), "treatment"),
        (lambda: study(cs.Policy("x2")), "choices are"),
        (lambda: study(cs.Policy(1, against=1)), "estimand is 0"),
        (lambda: cs.Policy(TABLE["flag"]), "Series in the table"),
        (lambda: study(RULE, statistic=cs.Quantile(0.5)), "quantile"),
        (lambda: study(cs.Policy(0.5), statistic=cs.Quantile(0.5)), "mixes the arms"),
        (lambda: study(cs.Policy("1 * (x1 > 0)"), treated=0), "one thing as levels"),
        (lambda: study(cs.Policy("1 + 0 * x1"), TABLE.assign(a=TABLE["a"] + 1), treated=2), "one thing as levels"),
        (lambda: study(cs.Policy("x1 > 0")).sensitivity_value(cs.OddsRatio), "no null"),
        (lambda: study(RULE).doubly_sharp([1.5]), "numbers as coefficients"),
        (lambda: study(cs.Contrast({1: "one", 0: -1})), "no column"),
        (lambda: study(SIGNED, effect="ratio"), "ratio needs"),
        (lambda: study(RULE, outcome="flag", covariates="x1", effect="ratio"), "ratio needs"),
        (
            lambda: study(cs.Contrast({1: "x2 > 1", 0: -1}), outcome="flag", covariates="x1", effect="odds_ratio"),
            "ratio needs",
        ),
        (lambda: study(outcome="y - x1", covariates="x1").conditional_effects(ODDS, "y"), "part of the outcome"),
        (lambda: study(statistic=cs.Quantile(0.5)).conditional_effects(ODDS, "x1"), "quantile"),
        (lambda: study(effect="ratio").conditional_effects(ODDS, "x1"), "difference"),
        (lambda: study(RULE).conditional_effects(ODDS, "x1"), "numbers as its coefficients"),
        (lambda: study().conditional_effects(ODDS, "y"), "outcome"),
        (lambda: study().conditional_effects(ODDS, "x1 + I(2 * x1)"), "collinear"),
        (lambda: study().conditional_effects(ODDS, "x1 + x2", {"x1": [0, 1]}), "list of values for each"),
        (lambda: study().conditional_effects(ODDS, "x1", {"x1": [0, np.nan]}), "missing values"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(cs.CvxsensError, match=message):
        call()


def test_a_ratio_of_two_rules_that_never_agree_is_the_ratio_of_the_arms():
    table = TABLE.assign(y=np.exp(TABLE["y"] / 4))
    found = study(cs.Policy(1, against=0), table, effect="ratio").bounds(ODDS)
    assert ends(found) == pytest.approx(ends(study(table=table, effect="ratio").bounds(ODDS)))
    assert "minus" not in found.estimand


@pytest.mark.parametrize("skew", [1.5, 2.5])
def test_values_outside_the_population_do_not_move_its_regression(skew):
    income, terms = 30_000 * np.exp(skew * TABLE["x1"]), "income + I(income**2) + I(income**3)"
    raw, capped = (
        study(table=TABLE.assign(income=each), among="income < 30_000").conditional_effects(
            ODDS, terms, {"income": [6000, 9000]}, n_boot=5, seed=0
        )
        for each in (income, np.minimum(income, 30_000))
    )
    columns = ["estimate", "lower", "upper", "percentile_lower", "n_feasible"]
    assert figures(raw, columns) == pytest.approx(figures(capped, columns), abs=1e-6)


def test_points_keep_a_categorys_order_and_a_columns_precision():
    grades = ["low", "medium", "high"]
    table = TABLE.assign(grade=pd.cut(TABLE["x1"], 3, labels=grades), tenths=(TABLE["flag"] / 10).astype("f4"))

    def estimates(terms, **at):
        return figures(study(table=table).conditional_effects(ODDS, terms, at or None), ["estimate"]).ravel()

    assert estimates("I(grade >= 'high')", grade=grades[1:]) == pytest.approx(estimates("I(grade == 'high')").cumsum())
    assert estimates("C(tenths)", tenths=[0, 0.1]) == pytest.approx(estimates("flag").cumsum())
    with pytest.raises(cs.DataError, match="levels that the data lack"):
        estimates("grade", grade=["top"])


def test_a_rule_may_be_marked_as_a_category():
    assert study(cs.Policy("C(flag)")).estimate == study(cs.Policy("flag")).estimate


def test_subgroups_count_their_observations_whomever_the_rule_treats():
    assert figures(study(RULE).subgroups(ODDS, "flag"), ["n"]).ravel().tolist() == np.bincount(TABLE["flag"]).tolist()


@pytest.mark.parametrize("options", [{}, {"outcome_model": "linear"}, {"estimand": "att"}], ids=str)
def test_a_coefficient_needs_its_level_in_each_arm_and_in_each_resample(options):
    treated, control = (TABLE.index[TABLE["a"] == level] for level in (1, 0))
    one_arm, one_control = (TABLE.assign(site=TABLE.index.isin([*treated[:25], *control[:k]])) for k in (0, 1))
    with pytest.raises(cs.DataError, match=r"a = 0 .* lacks a level"):
        study(table=one_arm, **options).conditional_effects(ODDS, "site")
    found = study(table=one_control, **options).conditional_effects(ODDS, "site", n_boot=20, seed=5)
    has_control = [
        (rows["site"] & (rows["a"] == 0)).any() for rows in (plain.resample(one_control, 5, b) for b in range(20))
    ]
    assert (found.replicates.loc[1, "status"] == "optimal").tolist() == has_control and not all(has_control)
    assert found.to_frame()["n_feasible"][0] == 20


def test_a_level_counts_only_where_the_outcome_is_known():
    is_lost_control = DROPOUT["y"].isna() & (DROPOUT["a"] == 0)
    table = DROPOUT.assign(site=is_lost_control | ((DROPOUT["a"] == 1) & (DROPOUT["flag"] == 1)))
    with pytest.raises(cs.DataError, match=r"a = 0 .* lacks a level"):
        study(table=table, censoring="x1").conditional_effects(ODDS, "site")


def test_under_a_hidden_confounder_the_bounds_hold_the_true_gain_and_slope():
    rng, n = np.random.default_rng(0), 200_000
    x, hidden = rng.uniform(-1, 1, n), rng.choice([-1, 1], n)
    odds = np.exp(0.5 * x) * 2.0 ** (hidden * (x > 0))  # The marginal odds are within a factor of 2.5 of these.
    a = 1 * (rng.random(n) < odds / (1 + odds))
    table = pd.DataFrame({"x": x, "a": a, "y": x + hidden + a * (1 + 2 * x) + rng.normal(size=n)})
    roles = {"table": table, "covariates": "x + I(x > 0) + I(x * (x > 0))"}
    gain = study(cs.Policy("x > 0", against=0), **roles).bounds(cs.OddsRatio(2.5))
    assert gain.lower < 1 < gain.upper and gain.estimate > 1.2
    estimate, lower, upper = figures(
        study(**roles).conditional_effects(cs.OddsRatio(2.5), "x"), ["estimate", "lower", "upper"]
    )[1]
    assert lower < 2 < upper and estimate > 2.3


def test_a_band_is_drawn_along_the_column_that_varies():
    band = study(labels={"x1": "Age"}).conditional_effects(ODDS, "x1 + flag", {"x1": [-1, 0, 1], "flag": 1})
    ax = band.plot()
    assert ax.get_xlabel() == "Age"
    assert any(np.allclose(line.get_ydata(), figures(band)[:, 0]) for line in ax.lines if len(line.get_ydata()) == 3)
    pyplot.close("all")


def test_the_doubly_sharp_scores_average_to_the_bounds_under_the_tables_index():
    table = TABLE.set_axis([f"id{place}" for place in range(len(TABLE))])
    for estimand in ("ate", "att"):
        sharp = study(estimand, table).doubly_sharp([1.5], seed=0)
        assert sharp.scores(1.5).index.equals(table.index)
        assert sharp.scores(1.5).mean().to_numpy() == pytest.approx(figures(sharp)[0])
