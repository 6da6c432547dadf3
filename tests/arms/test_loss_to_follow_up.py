"""Dropout, censoring that depends on covariates, competing events, and quantiles of a censored time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import plain_targets
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pairs import CONTRAST, SETS, WEIGHTS, ends, study_of
from scipy.special import expit
from statsmodels.duration.survfunc import CumIncidenceRight

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

ODDS, HORIZON = cs.OddsRatio(1.5), 2.0


def simulate(n=300, seed=2):
    """Loss follows x1. Times are on a grid, so that events and censored times tie."""
    table, rng = plain.simulate(seed, n), np.random.default_rng(seed + 100)
    time = rng.exponential(2.5 * np.exp(0.3 * table["a"] - 0.3 * table["x1"]))
    lost = rng.exponential(6 * np.exp(-0.6 * table["x1"]))
    return table.assign(
        measured=table["y"].mask(rng.random(n) < expit(table["x1"] - 1.7)),
        time=np.ceil(8 * np.minimum(time, lost)) / 8,
        event=1 * (time <= lost),
        cause=(time <= lost) * rng.choice([1, 1, 2], n),
    )


TABLE = simulate()
KINDS = {
    "dropout": {"outcome": "measured", "censoring": "x1 + flag"},
    "time": {"outcome": "time", "event": "event", "censoring": "x1 + flag", "statistic": cs.RestrictedMean(HORIZON)},
    "cause": {"outcome": "time", "event": "cause", "censoring": "x1 + flag", "statistic": cs.Risk(HORIZON, cause=1)},
}


def chance_of_being_complete(table, kind, arm="a"):
    """From statsmodels' fits, with Breslow's baseline written out. It is 0 for the incomplete."""
    if kind == "dropout":
        seen = table.assign(seen=1 * table["measured"].notna())
        return smf.logit(f"seen ~ C({arm}) + x1 + flag", seen).fit(disp=0).predict() * seen["seen"].to_numpy()
    time, event, codes = (table[name].to_numpy() for name in ("time", "event", arm))
    lost, terms = (event == 0) & (time < HORIZON), table[["x1", "flag"]].to_numpy(float)
    until = np.where(lost, time, np.minimum(time, HORIZON) - 1e-6)  # An event comes before censoring at its time.
    ratios = np.exp(terms @ sm.PHReg(until, terms, status=1 * lost, strata=codes, ties="breslow").fit().params)
    hazard = np.zeros(len(table))
    for i in np.flatnonzero(lost):
        at_risk = (codes == codes[i]) & (until >= time[i])
        hazard[at_risk] += 1 / ratios[at_risk].sum()
    return np.exp(-hazard * ratios) * ~lost


def plain_arms(table, kind, estimand="ate", **options):
    values = {
        "dropout": table["y"],
        "time": np.minimum(table["time"], HORIZON),
        "cause": 1.0 * ((table["cause"] == 1) & (table["time"] <= HORIZON)),
    }[kind]
    chance = chance_of_being_complete(table, kind, "dose" if isinstance(estimand, dict) else "a")
    weights = np.divide(1, chance, out=np.zeros(len(table)), where=chance > 0)
    every = plain.arms(table.assign(y=values), estimand, **options)
    return [replace(plain_targets.among(arm, weights), target=arm.target, size=arm.size) for arm in every]


# Against independent code


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", [name for name in SETS if name != "quantile"])
def test_each_set_matches_a_plain_program(name, kind):
    model, sets = SETS[name]
    table = TABLE[:100] if name == "lipschitz" else TABLE  # Its plain program has a constraint for every pair.
    expected = plain.bounds(plain_arms(table, kind), *sets)
    assert ends(study_of(table, **KINDS[kind]).bounds(model)) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("estimand", "weights"),
    [*((each, "logistic") for each in ("att", "atc", CONTRAST)), (CONTRAST, "continuation")]
    + [("att", each) for each in WEIGHTS if each not in ("logistic", "continuation")],
    ids=str,
)
def test_each_estimand_and_kind_of_weights_matches_a_plain_program(estimand, weights, kind):
    expected = plain.bounds(plain_arms(TABLE, kind, estimand, weights=weights), plain.odds_ratio(1.5))
    assert ends(study_of(TABLE, estimand, weights, **KINDS[kind]).bounds(ODDS)) == pytest.approx(expected, abs=2e-5)


def test_nhefs_gives_the_textbooks_estimate():
    terms = (
        "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + smokeyrs"
        " + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
    )
    study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", covariates=terms, censoring=terms)
    assert (study.n_used, study.estimate) == (1629, pytest.approx(3.4965, abs=5e-5))
    assert "follow-up" in " ".join(study.bounds(ODDS).notes)


def test_with_no_confounding_the_curves_are_the_aalen_johansen_estimate():
    study = study_of(TABLE, **KINDS["cause"] | {"censoring": None})
    curves = study.curves(cs.OddsRatio(1), [0.5, 1, 2]).to_frame()
    for arm in plain.arms(TABLE):
        fit = CumIncidenceRight(arm.data["time"], arm.data["cause"], freq_weights=arm.nominal)
        own = curves[curves["level"] == arm.level]
        expected = fit.cinc[0][np.searchsorted(fit.times, own["time"], side="right") - 1]
        assert own["lower"].to_numpy() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("censoring", [None, "x1"])
@pytest.mark.parametrize("name", ["odds", "nominal", "chi2"])
def test_median_survival_is_where_the_curves_first_reach_a_half(name, censoring):
    study, model = (
        study_of(TABLE, **KINDS["time"] | {"statistic": cs.Quantile(0.5), "censoring": censoring}),
        SETS[name][0],
    )
    curves = study.curves(model, np.arange(1, 49) / 8).to_frame()
    for level, arm in study.bounds(model).arms.iterrows():
        own = curves[curves["level"] == level]
        assert [arm["lower"], arm["upper"]] == [
            own["time"][own[side] <= 0.5 + 1e-7].min() for side in ("lower", "upper")
        ]


def test_a_quantile_that_is_never_reached_is_infinite_and_says_so():
    short = TABLE.assign(time=np.minimum(TABLE["time"], 2.5), event=TABLE["event"] * (TABLE["time"] < 2.5))
    found = study_of(short, outcome="time", event="event", statistic=cs.Quantile(0.5)).bounds(
        cs.OddsRatio(3).on(1) & cs.OddsRatio(1).on(0), n_boot=20, seed=0
    )
    assert np.isfinite(found.lower) and found.upper == found.ci_upper == np.inf
    assert "follow-up" in " ".join(found.notes)


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_a_quantile_that_is_never_reached_may_lie_anywhere_after_the_last_event(effect):
    is_cut = (TABLE["a"] == 1) & (TABLE["time"] > 0.5)
    short = TABLE.assign(time=TABLE["time"].mask(is_cut, 0.5), event=TABLE["event"].mask(is_cut, 0))
    study = study_of(short, outcome="time", event="event", statistic=cs.Quantile(0.5), effect=effect)
    found = study.bounds(ODDS, n_boot=10, seed=0)
    latest = found.arms.loc[0, "upper"]
    assert found.arms.loc[1, ["lower", "upper"]].tolist() == [np.inf, np.inf] and np.isnan(found.estimate)
    assert tuple(ends(found)) == (0.5 - latest if effect == "difference" else 0.5 / latest, np.inf)
    assert found.ci_lower <= found.lower and study.sensitivity_value(cs.OddsRatio).value == 1


def test_heavy_ties_among_the_censored_warn_and_the_remedy_gives_the_kaplan_meier_estimate(recwarn):
    times = np.tile(np.repeat(-6 * np.log(1 - (np.arange(300) + 0.5) / 300), 5), 2)
    a = np.repeat([1, 0], 1500)
    is_lost = (a == 1) & (np.arange(3000) % 5 < 3) & (times > 2)
    table = pd.DataFrame({"a": a, "time": np.where(is_lost, 2, times), "event": 1 * ~is_lost})
    roles = {"outcome": "time", "event": "event", "treatment": "a", "censoring": "1", "statistic": cs.Risk(5)}
    with pytest.warns(cs.CvxsensWarning, match="very same times"):
        assert cs.Study(table, **roles).estimate > 0.04
    recwarn.clear()
    apart = table.assign(time=table["time"] + is_lost * np.linspace(1e-6, 1e-4, 3000))
    assert cs.Study(apart, **roles).estimate == pytest.approx(0, abs=1e-4) and not recwarn


@pytest.mark.parametrize(
    "model", [ODDS, ODDS & cs.EstimatingEquations("x1", target="nominal"), ODDS & cs.Lipschitz(0.3, on="x1")], ids=repr
)
def test_a_change_scores_baseline_is_known_for_those_who_drop_out(model):
    table = TABLE.assign(after=TABLE["measured"] + TABLE["x1"])
    column, change = (study_of(table, outcome=each, censoring="x1 + flag") for each in ("measured", "after - x1"))
    assert ends(change.bounds(model)) == pytest.approx(ends(column.bounds(model)))
    slopes = [each.conditional_effects(model, "x1").to_frame()["upper"][1] for each in (column, change)]
    assert slopes[1] == pytest.approx(slopes[0])


def test_codes_with_no_zero_warn_that_no_time_is_censored():
    with pytest.warns(cs.CvxsensWarning, match="no time is censored"):
        study_of(TABLE.assign(cause=TABLE["cause"].replace(0, 3)), **KINDS["cause"])


# With the other features


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "cluster"), [("odds", None), ("odds", "village"), ("equations", None), ("kl", None)])
def test_each_resample_refits_the_model_of_loss(name, cluster, kind):
    model = SETS[name][0]
    replicates = study_of(TABLE, cluster=cluster, **KINDS[kind]).bounds(model, n_boot=3, seed=0).replicates
    for b in range(3):
        expected = ends(study_of(plain.resample(TABLE, 0, b, cluster), **KINDS[kind]).bounds(model))
        assert replicates.loc[b, ["lower", "upper"]].tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_whole_sample_weights_are_repeated_observations(kind):
    repeated = study_of(TABLE.loc[TABLE.index.repeat(TABLE["copies"])], **KINDS[kind]).bounds(ODDS)
    assert ends(study_of(TABLE, sample_weights="copies", **KINDS[kind]).bounds(ODDS)) == pytest.approx(ends(repeated))


@pytest.mark.parametrize("kind", KINDS)
def test_subgroups_share_the_whole_samples_model_of_loss(kind):
    found = study_of(TABLE, **KINDS[kind]).subgroups(ODDS, "flag").to_frame()
    for level in (0, 1):
        every = [plain_targets.among(arm, 1.0 * (TABLE["flag"] == level).to_numpy()) for arm in plain_arms(TABLE, kind)]
        expected = plain.bounds(every, plain.odds_ratio(1.5))
        assert found.loc[level, ["lower", "upper"]].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options", [{"strata": "dose"}, {"among": cs.Overlap()}, {"stabilized": False}, {"effect": "ratio"}], ids=str
)
def test_quantile_balancing_narrows_the_bounds_and_has_an_interval(options, kind):
    study = study_of(TABLE.assign(measured=TABLE["measured"] + 10), **KINDS[kind] | options)
    sharp, wide = study.bounds(cs.QuantileBalancing(1.5), n_boot=10, seed=0), study.bounds(ODDS)
    assert wide.lower - 1e-9 <= sharp.lower < study.estimate < sharp.upper <= wide.upper + 1e-9
    assert sharp.n_feasible == 10 and sharp.ci_lower < sharp.ci_upper


def test_an_outcome_model_is_fitted_to_the_complete_observations():
    complete, expected = TABLE["measured"].notna().to_numpy(), 0.0
    for arm in plain_arms(TABLE, "dropout"):
        prediction = smf.ols("y ~ x1 + x2 + flag", TABLE[complete & (TABLE["a"] == arm.level)]).fit().predict(TABLE)
        residuals = replace(arm, values=arm.outcome - prediction.to_numpy()[arm.inside], added=prediction.mean())
        expected += arm.coefficient * residuals.mean(arm.nominal)
    assert study_of(TABLE, outcome_model="linear", **KINDS["dropout"]).estimate == pytest.approx(expected)


def test_a_curve_is_the_risk_with_its_own_model_of_censoring():
    curves = study_of(TABLE, **KINDS["cause"]).curves(ODDS, [1, 2]).to_frame().set_index(["time", "level"])
    for time in (1, 2):
        arms = study_of(TABLE, **KINDS["cause"] | {"statistic": cs.Risk(time, cause=1)}).bounds(ODDS).arms
        assert curves.loc[time, ["lower", "upper"]].to_numpy() == pytest.approx(arms[["lower", "upper"]].to_numpy())


# Awkward samples


@pytest.mark.parametrize("kind", ["dropout", "time"])
def test_an_arm_with_no_loss_is_not_reweighted(kind):
    treated = TABLE["a"] == 1
    table = TABLE.assign(measured=TABLE["measured"].mask(treated, TABLE["y"]), event=TABLE["event"] | treated)
    modelled = study_of(table, **KINDS[kind]).bounds(ODDS, n_boot=5, seed=0)
    values = table["y"] if kind == "dropout" else np.minimum(table["time"], HORIZON)
    assert modelled.n_feasible == 5
    expected = study_of(table.assign(y=values)).bounds(ODDS).arms
    assert modelled.arms.loc[1, "lower"] == pytest.approx(expected.loc[1, "lower"])


def test_a_group_that_is_never_lost_takes_the_fits_limit_and_is_named():
    table = TABLE.assign(measured=TABLE["measured"].mask(TABLE["flag"] == 1, TABLE["y"]))
    with pytest.warns(cs.OverlapWarning, match="separated on flag"):
        found = study_of(table, **KINDS["dropout"]).subgroups(ODDS, "flag").to_frame()
    expected = ends(study_of(table, among="flag == 1").bounds(ODDS))
    assert found.loc[1, ["lower", "upper"]].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["dropout", "time"])
def test_a_chance_of_follow_up_near_zero_warns(kind):
    is_lost = TABLE["x1"] + np.random.default_rng(0).normal(0, 0.3, len(TABLE)) > 0.8
    table = TABLE.assign(measured=TABLE["y"].mask(is_lost), time=TABLE["time"].mask(is_lost, 0.1), event=1 * ~is_lost)
    with pytest.warns(cs.OverlapWarning, match="Poor follow-up"):
        study_of(table, **KINDS[kind]).bounds(ODDS)


def test_a_cause_that_one_arm_lacks_has_no_risk_there_and_warns():
    table = TABLE.assign(cause=TABLE["cause"].mask((TABLE["a"] == 1) & (TABLE["cause"] == 1), 2))
    with pytest.warns(cs.CvxsensWarning, match="in none of the"):
        found = study_of(table, **KINDS["cause"]).bounds(ODDS)
    assert found.arms.loc[1, ["lower", "upper"]].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: study_of(TABLE, **KINDS["cause"] | {"statistic": cs.Risk(2)}), "competing events"),
        (lambda: study_of(TABLE, **KINDS["cause"] | {"statistic": cs.Risk(2, cause=3)}), "None has the cause 3"),
        (lambda: study_of(TABLE.assign(event=TABLE["event"] + 1), **KINDS["time"]), "R's codes"),
        (lambda: cs.Risk(2, cause=0), "censored"),
        (lambda: study_of(TABLE, outcome="measured", censoring="measured"), "lost do not show"),
        (lambda: study_of(TABLE, outcome="measured - x2", covariates="x1", censoring="x2"), "add it to the covariates"),
        (lambda: study_of(TABLE, **KINDS["time"]).conditional_effects(ODDS, "event"), "event 'event' is among"),
        (lambda: study_of(TABLE, "mean", censoring="x1"), "censoring"),
        (lambda: study_of(TABLE, **KINDS["dropout"]).doubly_sharp([1.5]), "censored times or dropout"),
        (lambda: study_of(TABLE.assign(z=pd.NA), outcome="measured", censoring="z"), "missing"),
        (lambda: study_of(TABLE.assign(measured=np.nan), **KINDS["dropout"]), "every observation. Name another"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(cs.CvxsensError, match=message):
        call()
