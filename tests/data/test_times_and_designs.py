"""Times, event codes, dates in queries and survey designs, each against the value from a plain program."""

import datetime

import numpy as np
import pandas as pd
import pytest
from small_study import simulate, study_of
from statsmodels.duration.survfunc import SurvfuncRight

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
_RNG, NONE = np.random.default_rng(0), cs.OddsRatio(1)
TABLE = simulate(300).assign(
    t=np.ceil(_RNG.exponential(40, 300)) / 10, d=_RNG.integers(0, 2, 300), entry=_RNG.uniform(20, 80, 300).round(1)
)


def timed(table, statistic, **options):
    return study_of(table, **{"outcome": "t", "event": "d", "covariates": None, "statistic": statistic} | options)


def risk_difference(table, horizon):
    curves = [SurvfuncRight(arm["t"], arm["d"]) for arm in (table[table["z"] == 0], table[table["z"] == 1])]
    return np.subtract(*(each.surv_prob[each.surv_times <= horizon][-1] for each in curves))


@pytest.mark.parametrize("horizon", [0.9, 2.3, 4.9])
@pytest.mark.parametrize(
    ("change", "outcome", "spelt"),
    [
        (lambda t: t.astype({"t": "float32"}), "t", float),
        (lambda t: t.astype({"t": "float32"}).astype({"t": float}), "t", float),
        (lambda t: t.assign(exit=(t["entry"] + t["t"]).round(1)), "exit - entry", float),
        (lambda t: t.assign(exit=t["entry"] + t["t"]).astype({"exit": "f4", "entry": "f4"}), "exit - entry", float),
        (lambda t: t.assign(t=(t["entry"] + t["t"]) - t["entry"]), "t", float),
        (lambda t: t, "t", np.float32),
        (lambda t: t, "t", lambda horizon: np.nextafter(horizon, 0)),
    ],
)
def test_times_that_are_equal_but_for_rounding_are_tied(change, outcome, spelt, horizon):
    study = timed(change(TABLE), cs.Risk(spelt(horizon)), outcome=outcome)
    assert study.estimate == pytest.approx(risk_difference(TABLE, horizon))
    curves = study.curves(NONE, [spelt(horizon)]).to_frame()
    assert curves["estimate"].diff().iloc[1] == pytest.approx(study.estimate)


@pytest.mark.parametrize(
    ("origin", "step", "outcome"),
    [
        (2_457_000.5, 1, "exit - entry"),
        (1.4e12, 86_400_000, "(exit - entry) / 86_400_000"),
        (20_000.5, 1, "(exit - entry) / 365.25"),
    ],
    ids=["Julian dates", "milliseconds", "half days in years"],
)
def test_distinct_times_stay_apart_whatever_the_origin_and_units_of_their_columns(origin, step, outcome):
    days, entry = np.round(10 * TABLE["t"]), origin + step * np.round(10 * TABLE["entry"])
    found = timed(TABLE.assign(entry=entry, exit=entry + step * days), cs.Quantile(0.3), outcome=outcome).bounds(NONE)
    assert found.weights["outcome"].corr(days) == pytest.approx(1, abs=1e-12)
    assert found.weights["outcome"].nunique() == days.nunique()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("outcome", ["np.minimum(exit, end) - entry", "365.25 * (np.minimum(exit, end) - entry)"])
def test_whole_days_survive_single_precision_years_that_are_capped(outcome, seed):
    rng = np.random.default_rng(seed)
    start, days = rng.integers(0, 900, 300), np.ceil(rng.exponential(1500, 300))
    years = {"entry": start, "exit": start + days, "end": start + 1825}
    table = TABLE.assign(**{name: (2015 + each / 365.25).astype("f4") for name, each in years.items()})
    found = timed(table, cs.Quantile(0.2), outcome=outcome).bounds(NONE).weights["outcome"]
    assert found.rank().equals(pd.Series(np.minimum(days, 1825)).rank())


def test_a_time_may_fill_its_gaps_and_read_the_event():
    table = TABLE.assign(died=TABLE["t"].where(TABLE["d"] == 1), left=TABLE["t"].where(TABLE["d"] == 0))
    for outcome, event in [
        ("np.fmin(died, left)", "died.notna()"),
        ("np.where(d, died.fillna(0), left.fillna(0))", "d"),
    ]:
        assert timed(table, cs.Risk(3), outcome=outcome, event=event).estimate == pytest.approx(
            risk_difference(TABLE, 3)
        )


def test_a_time_without_its_event_is_missing_and_says_so():
    table = TABLE.assign(word=pd.Series(np.where(TABLE["d"], "dead", "alive")).mask(TABLE["age"] < 30))
    alone = {"treatment": None, "estimand": "mean", "covariates": "score"}
    expected = timed(table.assign(t=table["t"].mask(table["age"] < 30)), cs.Risk(3), **alone).estimate
    for event in ("word == 'dead'", "word != 'alive'"):
        with pytest.warns(cs.CvxsensWarning, match="a time but no value for the event"):
            assert timed(table, cs.Risk(3), event=event, **alone).estimate == pytest.approx(expected)
    with pytest.warns(cs.CvxsensWarning, match="If a blank means censored"):
        timed(table, cs.Risk(3), event="word == 'dead'", missing="drop")


def test_ties_do_not_chain_through_times_that_lie_closer_than_their_rounding():
    rng, n = np.random.default_rng(0), 30_000
    entry, years = rng.uniform(2000, 2010, n), rng.uniform(0, 2, n)
    table = pd.DataFrame({"entry": entry, "exit": entry + years}, dtype="f4").assign(z=np.arange(n) % 2, d=1)
    found = timed(table, cs.Risk(1), outcome="exit - entry").bounds(NONE)
    assert np.abs(found.weights["outcome"] - years).max() < 0.005


def test_large_whole_times_stay_apart():
    seconds = TABLE.assign(t=1e9 + np.round(10 * TABLE["t"]))
    assert timed(seconds, cs.Risk(1e9 + 23)).estimate == pytest.approx(risk_difference(TABLE, 2.3))


@pytest.mark.parametrize("event", ["status == 2", "word == 'Dead'", "(status > 1) & (d == 1)", "status - 1"])
def test_an_event_may_be_an_expression(event):
    table = TABLE.assign(status=TABLE["d"] + 1, word=np.where(TABLE["d"], "Dead", "Alive"))
    assert timed(table, cs.Risk(3), event=event).estimate == pytest.approx(risk_difference(TABLE, 3))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"event": "status"}, "status == 2"),
        ({"event": "word"}, "word == '"),
        ({"event": "z"}, "is the treatment"),
        ({"event": "z == 1"}, "is the treatment"),
        ({"event": "t"}, "is the time"),
        ({"event": "status == 2", "covariates": "status"}, "among the covariates"),
        ({"event": "status == 2", "among": "status == 1"}, "which is the event"),
        ({"outcome": "stay"}, r"dt\.days"),
        ({"outcome": "(start + stay) - start"}, r"dt\.days"),
    ],
)
def test_a_wrong_event_or_time_gets_its_remedy(options, words):
    table = TABLE.assign(status=TABLE["d"] + 1, word=np.where(TABLE["d"], "Dead", "Alive"), start=pd.Timestamp("2020"))
    with pytest.raises(cs.DataError, match=words):
        timed(table.assign(stay=pd.to_timedelta(table["t"], unit="D")), cs.Risk(3), **options)


@pytest.mark.parametrize("horizon", [np.timedelta64(5, "D"), pd.Timedelta(days=5), datetime.timedelta(5)])
def test_a_duration_is_no_horizon(horizon):
    with pytest.raises(cs.ModelError, match="must be a number in the outcome's units"):
        cs.RestrictedMean(horizon)


def test_a_curve_that_has_reached_zero_is_known_from_then_on():
    last = TABLE.groupby("z")["t"].transform("max") == TABLE["t"]
    table = TABLE.assign(d=TABLE["d"].where(~last, 1))
    found = timed(table, cs.Risk(500)).bounds(cs.OddsRatio(2), n_boot=50, seed=0, interval="percentile")
    assert found.n_feasible == 50 and found.replicates[["lower", "upper"]].abs().max().max() < 1e-12
    beyond, at_the_end = (timed(table, cs.RestrictedMean(each)).estimate for each in (500, table["t"].max()))
    assert beyond == pytest.approx(at_the_end)
    with pytest.raises(cs.DataError, match="past the follow-up"):
        timed(TABLE.assign(d=TABLE["d"].where(~last, 0)), cs.Risk(500))


def test_survival_at_time_zero_is_exactly_one():
    start = timed(TABLE[:60], cs.Risk(1)).curves(cs.OddsRatio(2), [0], n_boot=20, seed=0).to_frame()
    assert (start[["estimate", "lower", "ci_lower", "ci_upper"]] == 1).all(axis=None)


def test_a_long_table_of_curves_is_solved_in_parts_with_the_same_figures(monkeypatch):
    study, times = timed(TABLE, cs.Risk(3)), [1, 2, 3, 4, 5]
    whole = study.curves(cs.OddsRatio(2), times, n_boot=10, seed=0)
    monkeypatch.setattr("cvxsens.analyses.tables.CELLS_AT_ONCE", 0)
    monkeypatch.setattr("cvxsens.analyses.tables.LEAST_ROWS_AT_ONCE", 3)
    assert str(study.curves(cs.OddsRatio(2), times, n_boot=10, seed=0)) == str(whole)


_WAVES = pd.to_datetime((2000 + TABLE["age"] % 4).astype(str) + "-03-01")


@pytest.mark.parametrize(
    "waves",
    [_WAVES, _WAVES.dt.tz_localize("UTC"), _WAVES.dt.date, _WAVES.dt.to_period("D")],
    ids=lambda w: str(w.dtype),
)
@pytest.mark.parametrize(
    "query",
    [
        "wave != '2001-03-01'",
        "wave not in ['2001-03-01']",
        "wave < '2001-03-01' or wave > '2001-03-01'",
        "~wave.isin(['2001-03-01'])",
        "k not in @second",
    ],
)
def test_a_date_or_a_range_in_a_query_means_what_it_says(waves, query):
    table, second = TABLE.assign(wave=waves, k=TABLE["age"] % 4), range(1, 2)  # noqa: F841
    roles = {"outcome": "y", "treatment": "z", "covariates": "score"}
    assert cs.Study(table, **roles, among=query).estimate == cs.Study(table, **roles, among="k != 1").estimate
    confined, expected = (
        cs.OddsRatio(3) & cs.OddsRatio(1.1).where(each) for each in (query.replace("@second", "[1]"), "k != 1")
    )
    assert study_of(table).bounds(confined).upper == study_of(table).bounds(expected).upper


@pytest.mark.parametrize("query", ["wave >= {!r}", "{!r} <= wave", "wave.between({0!r}, {0!r}) | (wave > {0!r})"])
def test_dates_held_as_text_are_ordered_only_where_the_alphabet_orders_them(query):
    def estimate(written, asked, by_rule=False):
        condition = query.format(pd.Timestamp("2002-01-05").strftime(asked))
        options = {"estimand": cs.Policy(condition)} if by_rule else {"among": condition}
        return study_of(TABLE.assign(wave=_WAVES.dt.strftime(written)), **options).estimate

    expected = study_of(TABLE.assign(late=TABLE["age"] % 4 >= 2), among="late").estimate
    assert estimate("%Y-%m-%d", "%Y-%m-%d") == estimate("%Y/%m/%d", "%Y/%m") == expected
    for arguments in [("%m/%d/%Y",) * 2, ("%d %b %Y",) * 2, ("%Y-%m-%d", "%m/%d/%Y"), ("%m/%d/%Y", "%m/%d/%Y", True)]:
        with pytest.raises(cs.DataError, match="'wave' holds dates as text"):
            estimate(*arguments)
    same = study_of(
        TABLE.assign(wave=_WAVES.dt.strftime("%m/%d/%Y")), among="wave.str.slice(6) >= '2002' and wave != '03/01/2000'"
    )
    assert same.estimate == expected


def test_text_with_a_time_of_day_is_not_ordered_against_its_own_date():
    table = TABLE.assign(wave=_WAVES.dt.strftime("%Y-%m-%d %H:%M:%S"))
    assert study_of(table, among="wave <= '2001-12-31'").estimate == study_of(table, among="age % 4 < 2").estimate
    with pytest.raises(cs.DataError, match="in the same form"):
        study_of(table, among="wave <= '2001-03-01'")


@pytest.mark.parametrize("emptied_by", ["y", "weight"])
@pytest.mark.parametrize("per_stratum", [2, 3])
def test_an_emptied_cluster_stays_in_the_design(emptied_by, per_stratum):
    table = simulate(1800).assign(stratum=np.arange(1800) % 10, unit=np.arange(1800) // 10 % per_stratum, weight=1.0)
    table["y"] += table["z"] * table["stratum"]
    table = table.assign(inside=(table["unit"] > 0) | (table["stratum"] > 2), e=0.5)
    design = {"strata": "stratum", "cluster": "unit", "sample_weights": "weight", "weights": cs.Given(propensity="e")}
    emptied = table.assign(**{emptied_by: table[emptied_by].where(table["inside"], np.nan if emptied_by == "y" else 0)})
    influence = pd.Series(0.0, table.index)
    for level, arm in table[table["inside"]].groupby("z"):
        influence[arm.index] = (2 * level - 1) * (arm["y"] - arm["y"].mean()) / len(arm)
    totals = influence.groupby([table["stratum"], table["unit"]]).sum().groupby("stratum")
    width, study = 2 * 1.96 * np.sqrt(totals.var() @ totals.size()), study_of(emptied, missing="drop", **design)
    found = study.bounds(NONE, n_boot=2000, seed=0, interval="percentile")
    assert found.ci_upper - found.ci_lower == pytest.approx(width, rel=0.1)
    assert f"{10 * per_stratum} clusters" in str(study.doubly_sharp([1], seed=0))


def test_a_subgroup_may_be_missing_outside_the_population():
    table = TABLE.assign(grade=TABLE["smoker"].where(TABLE["score"] > 0))
    found = study_of(table, among="score > 0").subgroups(NONE, by="grade").to_frame()["estimate"]
    assert found.tolist() == pytest.approx(
        [study_of(TABLE, among=f"score > 0 and smoker == {k}").estimate for k in (0, 1)]
    )
    with pytest.raises(cs.DataError, match="would be in no subgroup"):
        study_of(table, among="score > -1").subgroups(NONE, by="grade")


def test_too_many_subgroups_or_differences_are_refused():
    table = pd.DataFrame({"z": np.arange(2004) % 2, "y": np.arange(2004.0), "pair": np.arange(2004) // 2})
    with pytest.raises(cs.DataError, match="1,002 subgroups, past the limit of 1,000"):
        study_of(table, covariates=None).subgroups(NONE, by="pair")
    with pytest.raises(cs.ModelError, match="5,050 differences, past the limit of 5,000"):
        study_of(table[:202], covariates=None).subgroups(NONE, by="pair").differences()


def test_a_long_expression_works_up_to_its_limit():
    table = pd.concat([TABLE, pd.DataFrame(_RNG.integers(0, 3, (300, 600))).add_prefix("v")], axis=1)
    names = [f"v{place}" for place in range(600)]
    expected = study_of(table.assign(total=table[names].sum(axis=1)), covariates="total").estimate
    assert study_of(table, covariates=f"I({' + '.join(names)})").estimate == pytest.approx(expected)
    with pytest.raises(cs.DataError, match="limit of 1,000 operations"):
        study_of(table, outcome=" + ".join(2 * names))


def test_too_many_plain_columns_name_no_widest():
    wide = pd.concat([TABLE, pd.DataFrame(np.zeros((300, 1001))).add_prefix("v")], axis=1)
    with pytest.raises(cs.DataError, match=r"cells\. Use fewer"):
        study_of(wide, covariates=[f"v{place}" for place in range(1001)])


@pytest.mark.parametrize(
    "analyse",
    [
        lambda table: study_of(table, covariates=None, treatment="side"),
        lambda table: study_of(table, covariates=None, strata="side"),
        lambda table: study_of(table, covariates=None).subgroups(NONE, by="side"),
        lambda table: study_of(table, covariates=None).bounds(cs.EstimatingEquations("1").within("side")),
        lambda table: study_of(table, covariates=None).bounds(cs.EstimatingEquations("C(side)")),
        lambda table: study_of(table, covariates="C(side)", outcome_model="linear").estimate,
    ],
)
def test_levels_that_differ_in_letter_case_are_named_as_the_cause(analyse):
    with pytest.raises(cs.CvxsensError, match="'side' has both 'WEST' and 'West'"):
        analyse(TABLE.assign(side=["WEST", *["West", "East", "East"] * 99, "West", "West"]))
