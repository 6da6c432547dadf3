"""Long tables as people have them, and the messages for those that cannot be read."""

import numpy as np
import pandas as pd
import plain_panel
import pytest
from panel_pairs import COHORT, FINAL, LOSSY, RISK, TIMED, Design, ends, text_of

import cvxsens as cs

DAYS = pd.Timestamp("2020-09-01") + pd.to_timedelta(30 * LOSSY["t"], "D")
DAYS_AS_TEXT = DAYS.dt.strftime("%Y-%m-%d")
FORMS = {
    "dates": LOSSY.assign(t=DAYS),
    "dates with a time zone": LOSSY.assign(t=DAYS.dt.tz_localize("UTC")),
    "date objects": LOSSY.assign(t=DAYS.dt.date),
    "dates as text": LOSSY.assign(t=DAYS_AS_TEXT),
    "dates as categories": LOSSY.assign(t=DAYS_AS_TEXT.astype("category")),
    "months": LOSSY.assign(t=(pd.Period("2020-11") + LOSSY["t"]).astype("period[M]")),
    "durations": LOSSY.assign(t=DAYS - DAYS.min()),
    "numbers as text": LOSSY.assign(t=(5 * LOSSY["t"]).astype(str)),
    "numbers as categories out of order": LOSSY.assign(t=pd.Categorical(LOSSY["t"], [0, 2, 1])),
    "ordered words": LOSSY.assign(t=pd.Categorical.from_codes(LOSSY["t"], ["start", "middle", "end"], ordered=True)),
    "string identifiers": LOSSY.assign(id="P" + LOSSY["id"].astype(str)),
    "categorical identifiers": LOSSY.assign(id=pd.Categorical(LOSSY["id"])),
    "long identifiers": LOSSY.assign(id=2**60 + LOSSY["id"]),
    "nullable types": LOSSY.convert_dtypes(),
    "a boolean treatment": LOSSY.assign(a=LOSSY["a"] == 1),
    "a repeated index": LOSSY.set_axis(LOSSY["id"].to_numpy()),
    "the outcome in every row": LOSSY.assign(y=LOSSY.groupby("id")["y"].transform("last")),
}
BY_PERIOD = {"covariates": "C(t) * x + lag(a)", "censoring": "C(t)"}


@pytest.fixture(scope="module")
def expected():
    return COHORT.study(**BY_PERIOD).bounds(cs.OddsRatio(1.5), n_boot=3, seed=0)


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_table_changes_nothing(form, expected):
    study = COHORT.study(table=FORMS[form].sample(frac=1, random_state=0), **BY_PERIOD)
    bounds = study.bounds(cs.OddsRatio(1.5))
    assert ends(bounds) == pytest.approx(ends(expected))
    assert "300 people in 3 periods" in text_of(bounds)
    assert study.balance()["period"].nunique() == 3


def test_the_order_of_the_rows_changes_no_resample(expected):
    table = LOSSY.sample(frac=1, random_state=0)
    before = table.copy()
    bounds = COHORT.study(table=table, **BY_PERIOD).bounds(cs.OddsRatio(1.5), n_boot=3, seed=0)
    assert [bounds.ci_lower, bounds.ci_upper] == [expected.ci_lower, expected.ci_upper]
    pd.testing.assert_frame_equal(table, before)


def test_a_date_names_its_period():
    study = COHORT.study(table=FORMS["dates"])
    assert "t = 2020-10-01:" in text_of(study)
    by_date = study.bounds(cs.OddsRatio(1.5) & cs.OddsRatio(1).where("t > '2020-09-01'"))
    assert ends(by_date) == ends(COHORT.study().bounds(cs.OddsRatio(1.5) & cs.OddsRatio(1).where("t > 0")))


def test_a_treatment_in_words():
    table = LOSSY.assign(a=LOSSY["a"].map({0: "placebo", 1: "drug"}))
    rule = cs.Policy("(x > 0) | (lag(a) == 'drug')", against="placebo")
    study = COHORT.study(table=table, covariates="x + v + I(lag(a) == 'drug')", treated="drug", estimand=rule)
    assert study.estimate == pytest.approx(COHORT.but(rules={"(x > 0) | (a_before == 1)": 1.0, 0: -1.0}).estimate())


@pytest.mark.parametrize(
    ("term", "earlier"),
    [
        ("lag(x, 2)", lambda by_person: by_person["x"].shift(2)),
        ("lag(x, k=2)", lambda by_person: by_person["x"].shift(2)),
        ("lag(lag(x))", lambda by_person: by_person["x"].shift(2)),
        ("lag(x * a)", lambda by_person: by_person["x"].shift() * by_person["a"].shift()),
    ],
)
def test_lag_reads_the_same_persons_earlier_row(term, earlier):
    table = LOSSY.assign(earlier=earlier(LOSSY.groupby("id")).fillna(0))
    expected = COHORT.study(table=table, covariates="lag(a) + earlier").propensity
    assert COHORT.study(covariates="lag(a) + " + term).propensity.tolist() == pytest.approx(expected.tolist())


def test_lag_serves_where_a_columns_name_is_expected():
    table = plain_panel.with_history(LOSSY)
    study = COHORT.study(table=table, covariates=["x", "v", "lag(a)"])
    assert study.estimate == pytest.approx(COHORT.estimate())
    model = cs.OddsRatio(1.5) & cs.EstimatingEquations("1", target="nominal").within("lag(high)")
    by_hand = cs.OddsRatio(1.5) & cs.EstimatingEquations("1", target="nominal").within("high_before")
    assert ends(study.bounds(model)) == pytest.approx(ends(study.bounds(by_hand)))


def test_an_outcome_may_be_computed_from_the_period():
    expected = RISK.study(table=TIMED.assign(stop=TIMED["t"] + 1), **BY_PERIOD)
    study = RISK.study(outcome="t + 1", **BY_PERIOD)
    model = cs.OddsRatio(4) & cs.EstimatingEquations("x + t") & cs.OddsRatio(3).where("t > 0")
    assert ends(study.bounds(model)) == pytest.approx(ends(expected.bounds(model)))


def test_an_earlier_outcome_may_be_a_covariate():
    table = FINAL.assign(y=FINAL["x"] + FINAL["age"])
    table["y_before"] = table.groupby("id")["y"].shift(fill_value=0)
    estimates = [Design(table).study(covariates="lag(a) + " + term).estimate for term in ("lag(y)", "y_before")]
    assert estimates[0] == pytest.approx(estimates[1])


def without(person, t):
    return FINAL[(FINAL["id"] != person) | (FINAL["t"] != t)]


def wide():
    table = FINAL.pivot(index="id", columns="t", values=["a", "x", "y"])
    return table.set_axis([f"{name}_{t}" for name, t in table.columns], axis=1).reset_index()


UNREADABLE = {
    "a gap": (without(17, 1), r"1 person \(17\).*a gap.*carry the last values forward"),
    "a late start": (without(17, 0), r"1 person \(17\).*no row in the first period, t = 0.*own start"),
    "a repeated row": (pd.concat([FINAL, FINAL.iloc[[4]]]), r"1 person \(1\).*two rows.*Drop the repeats"),
    "a wide table": (wide(), "no column 't'.*wide_to_long"),
    "a wide table with a time": (wide().assign(t=0), "no column 'a'.*wide_to_long"),
    "a missing person": (FINAL.assign(id=FINAL["id"].mask(FINAL.index == 3)), "'id' is missing in.*Fill it in"),
    "words with no order": (FINAL.assign(t="visit " + FINAL["t"].astype(str)), "no order. Number the periods"),
    "ambiguous dates": (FINAL.assign(t="01/0" + (FINAL["t"] + 1).astype(str) + "/2020"), "no order"),
    "a missing covariate": (FINAL.assign(x=FINAL["x"].mask(FINAL.index == 4)), r"1 person \(1\).*x.*missing='drop'"),
    "the outcome in the first row": (FINAL.assign(y=FINAL["y"].shift(-2)), "last period, t = 2.*each person's last"),
    "no follower's outcome": (FINAL.assign(y=FINAL["y"].where(FINAL["a"] == 1)), "No one who followed.*a = 0.*t = 2"),
    "an event that stays 1": (TIMED.assign(event=1 * (TIMED["id"] == 0)), "rows after the event for 1 person"),
    "lengths in place of ends": (TIMED.assign(stop=TIMED["stop"] - TIMED["t"]), "does not rise.*each row ends"),
}


@pytest.mark.parametrize("name", UNREADABLE)
def test_a_table_that_cannot_be_read_gets_its_remedy(name):
    table, message = UNREADABLE[name]
    with pytest.raises(cs.DataError, match=message):
        Design(table, statistic=cs.Risk(3) if "stop" in table else None).study()


def test_the_limit_on_periods():
    def panel(n_periods):
        rows = pd.MultiIndex.from_product([range(4), range(n_periods)], names=["id", "t"]).to_frame(index=False)
        table = rows.assign(a=rows["id"] % 2, y=rows["id"])
        return cs.Study(table, outcome="y", treatment="a", covariates="I(t > 0) + lag(a)", panel=("id", "t"))

    assert panel(200).estimate == pytest.approx(1)
    with pytest.raises(cs.DataError, match=r"201 distinct values, past the limit of 200 periods.*longer periods"):
        panel(201)


class TestDroppingForMissingValues:
    def study(self, t):
        is_missing = (FINAL["id"] < 10) & (FINAL["t"] == t)
        return Design(FINAL.assign(x=np.where(is_missing, np.nan, FINAL["x"]))).study(missing="drop")

    @pytest.mark.filterwarnings("error:For values")
    def test_it_drops_whole_people(self):
        study = self.study(t=0)
        assert (study.n_used, study.n_dropped) == (240, 10)
        assert study.estimate == pytest.approx(Design(FINAL.query("id >= 10")).estimate())

    def test_a_later_gap_gets_a_warning(self):
        with pytest.warns(cs.CvxsensWarning, match=r"only after the first period, 10 people.*Carry earlier values"):
            self.study(t=1)
