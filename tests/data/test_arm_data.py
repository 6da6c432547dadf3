"""The table that a set reads: the user's own columns, guarded against missing values."""

import numpy as np
import pandas as pd
import pytest
from small_study import ends_of, same, simulate, study_of

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("error")

BASE = simulate()
TABLE = BASE.assign(
    h=np.array([5.0, 5.7, 6.1], "float32")[BASE["age"] % 3],
    e=pd.Categorical.from_codes(np.array([0, 1, 3])[BASE["age"] % 3], list("abcd"), ordered=True),
    dx=np.array(["0420", "420", "51"])[BASE["age"] % 3],
    old=BASE["age"] > 40,
    tags=pd.Series([[1]] * len(BASE), dtype=object),
    income=BASE["score"].mask(BASE.index < 40),
    **{"zip code": np.array(["01", "02"])[BASE["smoker"]]},
)


def treated_data(table=TABLE):
    seen = []
    study_of(table).bounds(cs.OddsRatio(2) & cs.constraint(lambda w, arm: seen.append(arm.data) or []).on(1))
    return seen[0]


@pytest.mark.parametrize(
    "read",
    [
        lambda data: data["h"] >= 5.7,
        lambda data: data.eval("h >= 5.7 and age > 30"),
        lambda data: data.e.cat.codes,
        lambda data: data.eval("e >= 'c'"),
        lambda data: data.dx == "0420",
        lambda data: data.loc[:, "dx"].str[:2],
        lambda data: data.eval("dx != '420' and `zip code` == '01'"),
        lambda data: data[data.old]["zip code"].astype(str),
        lambda data: data.query("region == 'north' or region == 'income'").age.astype(str),
        lambda data, least=50: data.query("age > @least").score,
        lambda data: data.eval("twice = 2 * age").twice,
        lambda data: data.loc[data.income.notna() if type(data) is pd.DataFrame else data.index >= 40, "income"],
        lambda data: data.groupby("region")["score"].transform("mean"),
        lambda data: data.drop(columns="tags").groupby("region").nunique()["age"],
        lambda data: data.drop(columns="tags").groupby("region").transform("nunique")["age"],
        lambda data: data.dropna().iloc[:, 0],
    ],
)
def test_pandas_code_means_what_it_does_on_the_table_as_passed(read):
    assert read(treated_data()).tolist() == read(TABLE[TABLE["z"] == 1]).tolist()


def test_narrow_integers_and_text_are_numbers():
    data, expected = treated_data(TABLE.astype({"age": "int8", "score": str})), TABLE[TABLE["z"] == 1]
    assert data.eval("age * age + score").tolist() == pytest.approx(expected.eval("age * age + score").tolist())


@pytest.mark.parametrize(
    "read",
    [
        lambda data: data.income,
        lambda data: data[["age", "income"]],
        lambda data: data[data.columns[-2:]],
        lambda data: data.get("income"),
        lambda data: data.groupby("region")["income"].mean(),
        lambda data: data.eval("income > 0"),
        lambda data: data.eval("`income` > 0"),
        lambda data: data.query("age > 0 and income > 0"),
        lambda data: data.loc[:, "income"],
        lambda data: data.loc[data.age > 0, ["age", "income"]],
        lambda data: data.loc[data.age > 0].income,
        lambda data: data.loc[data.index[0], "income"],
        lambda data: data.iloc[:, -2],
    ],
)
def test_no_way_of_picking_a_column_passes_by_the_guard(read):
    with pytest.raises(cs.DataError, match="missing values") as caught:
        read(treated_data())
    assert caught.value.columns == ("income",)


def test_it_prints_and_its_changes_stay_its_own():
    study = study_of(TABLE)

    @cs.constraint
    def scribbles(w, arm):
        data = arm.data
        assert isinstance(data, pd.DataFrame) and "NaN" in data.to_string() + repr(data)
        data.loc[:, "age"] = 0
        data.iloc[0, 1] = 1e9
        assert arm.data["age"].min() >= 20 and arm.data["score"].max() < 9
        return []

    assert study.bounds(cs.OddsRatio(2) & scribbles).upper == study.bounds(cs.OddsRatio(2)).upper


def test_a_design_needs_values_in_its_own_arm_only():
    table = BASE.assign(dose=BASE["score"].where(BASE["z"] == 1))

    def balanced(column):
        return cs.constraint(lambda w, arm: [(w - arm.nominal) @ arm.design(column) == 0])

    box = cs.OddsRatio(2)
    assert ends_of(table, box & balanced("dose").on(1)) == same(ends_of(table, box & balanced("score").on(1)))
    targeted = cs.constraint(lambda w, arm: [w @ arm.design("dose") == arm.target("dose")])
    for model in (balanced("dose").on(0), targeted.on(1), cs.EstimatingEquations("dose").on(1)):
        with pytest.raises(cs.DataError, match=rf"missing values: dose \({(BASE['z'] == 0).sum()}\)"):
            ends_of(table, box & model)
