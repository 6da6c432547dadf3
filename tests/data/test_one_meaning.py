"""One text has one meaning, whether it is a query, a rule, a coefficient, an outcome, an event or a term."""

import numpy as np
import pandas as pd
import pytest

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("error", "ignore::cvxsens.OverlapWarning")


def make_table(n=160):
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"age": rng.integers(20, 80, n), "visits": rng.integers(0, 4, n)})
    table["z"] = np.arange(n) % 2
    table["y"] = rng.normal(size=n) + table["z"]
    table["time"] = rng.uniform(1, 9, n)
    table["sex"] = rng.integers(0, 2, n)
    table["flags"] = rng.integers(0, 16, n)
    table["old"] = table["age"] >= 50
    table["ill"] = rng.random(n) < 0.5
    table["region"] = rng.choice(["north", "south", "a & b"], n)
    table["body mass"] = rng.normal(25, 3, n)
    table["code"] = rng.choice(["0420", "420", "51"], n)
    table["zip"] = rng.choice([10115, 20095, 80331], n)
    return table.set_axis(rng.permutation(n))


TABLE = make_table()
AGE = TABLE["age"]
CUT = 45
MASK = TABLE["ill"].sort_index()
CONDITIONS = {
    "(age > 50) & visits == 0": (AGE > 50) & (TABLE["visits"] == 0),
    "age > 50 and sex == 1": (AGE > 50) & (TABLE["sex"] == 1),
    "age < 30 | age > 60 & ill": (AGE < 30) | ((AGE > 60) & TABLE["ill"]),
    "not sex or old": (TABLE["sex"] == 0) | TABLE["old"],
    "40 < age < 60": AGE.between(41, 59),
    "region in ['north', 'a & b']": TABLE["region"] != "south",
    "visits not in (0, 3)": TABLE["visits"].between(1, 2),
    "visits == [0, 3]": ~TABLE["visits"].between(1, 2),
    "`body mass` > 25": TABLE["body mass"] > 25,
    "age > @CUT & @MASK": (AGE > CUT) & TABLE["ill"],
    "np.log(age) > 4": AGE >= 55,
    "(flags & 4) > 0": TABLE["flags"] % 8 >= 4,
    "flags & 4 > 0": TABLE["flags"] % 8 >= 4,
    "0 < flags & 1": TABLE["flags"] % 2 == 1,
    "flags.map(lambda bits: bits & 2 != 0 and bits > 5)": TABLE["flags"].isin([6, 7, 10, 11, 14, 15]),
    "(age > 50) ^ (sex == 1) & ill & visits > 0": (AGE > 50)
    ^ ((TABLE["sex"] == 1) & TABLE["ill"] & (TABLE["visits"] > 0)),
    "((age > 50) ^ (sex == 1)) & ill": ((AGE > 50) ^ (TABLE["sex"] == 1)) & TABLE["ill"],
    "(age > 50) ^ (sex == 1) and ill": ((AGE > 50) ^ (TABLE["sex"] == 1)) & TABLE["ill"],
    "(old + ill) & sex == 1": (TABLE["old"] | TABLE["ill"]) & (TABLE["sex"] == 1),
    "~(old + ill)": ~TABLE["old"] & ~TABLE["ill"],
    "sex & visits > 0": (TABLE["sex"] == 1) & (TABLE["visits"] > 0),
    "old - ill > 0": TABLE["old"] & ~TABLE["ill"],
    "code == '0420' or code < 100": TABLE["code"] != "420",
    "zip**5 > 1e22": TABLE["zip"] > 30_000,
}


def treated_minus_control(values, rows=True):
    kept = pd.Series(rows, TABLE.index)
    return values[kept & (TABLE["z"] == 1)].mean() - values[kept & (TABLE["z"] == 0)].mean()


def estimate(table=TABLE, **options):
    return cs.Study(table, **{"outcome": "y", "treatment": "z"} | options).estimate


ENTRY_POINTS = {
    "among": lambda text, table: estimate(table, among=text),
    "where": lambda text, table: (
        cs.Study(table, outcome="y", treatment="z").bounds(cs.OddsRatio(2) & cs.OddsRatio(1).where(text)).upper
    ),
    "rule": lambda text, table: estimate(table, estimand=cs.Policy(text)),
    "coefficient": lambda text, table: estimate(table, estimand=cs.Contrast({1: text, 0: -1})),
    "outcome": lambda text, table: estimate(table, outcome=text),
    "event": lambda text, table: estimate(table, outcome="time", event=text, statistic=cs.Risk(5)),
    "term": lambda text, table: estimate(table, covariates=f"I({text})"),
}


@pytest.mark.parametrize("text", CONDITIONS)
def test_a_condition_means_the_same_everywhere(text):
    table = TABLE.assign(by_hand=CONDITIONS[text])
    found = {name: read(text, table) for name, read in ENTRY_POINTS.items()}
    assert found == pytest.approx({name: read("by_hand", table) for name, read in ENTRY_POINTS.items()})
    assert found["among"] == pytest.approx(treated_minus_control(TABLE["y"], CONDITIONS[text]))


OLD = TABLE["old"].astype(int)
ILL = TABLE["ill"].astype(int)
NUMBERS = {
    "-old": -OLD,
    "-(age >= 50)": -OLD,
    "old + ill": OLD + ILL,
    "(age >= 50) + (visits > 1)": OLD + (TABLE["visits"] > 1),
    "old - ill": OLD - ILL,
    "np.negative(old) / 3": -OLD / 3,
    "-(old * ill)": -OLD * ILL,
}


@pytest.mark.parametrize("kind", [bool, "boolean", object, "category", "bool[pyarrow]", str])
def test_arithmetic_on_true_and_false_is_on_one_and_zero(kind):
    table = TABLE.astype({"old": kind, "ill": kind})
    for text, values in NUMBERS.items():
        assert estimate(table, outcome=text) == pytest.approx(treated_minus_control(values)), text
        expected = ENTRY_POINTS["coefficient"]("by_hand", table.assign(by_hand=values))
        assert ENTRY_POINTS["coefficient"](text, table) == pytest.approx(expected), text


@pytest.mark.parametrize(("term", "meaning"), [("-old", "'not'"), ("(age >= 50) + (visits > 1)", "'or'")])
def test_a_term_that_keeps_the_reading_of_patsy_says_so(term, meaning):
    with pytest.warns(cs.CvxsensWarning, match=f"means {meaning}"):
        estimate(covariates=f"I({term})")


@pytest.mark.parametrize(("text", "number"), [("-1", -1), ("0.5", 0.5), ("1/3", 1 / 3), ("@CUT / 100", 0.45)])
def test_a_constant_as_text_is_that_constant(text, number):
    means = TABLE.groupby("z")["y"].mean()
    assert estimate(estimand=cs.Contrast({1: 1, 0: text})) == pytest.approx(means[1] + number * means[0])
    if number > 0:
        assert estimate(estimand=cs.Policy(text)) == pytest.approx(number * means[1] + (1 - number) * means[0])


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("visits and age > 50", "Compare the numbers"),
        ("not visits", "needs a condition"),
        ("type == 'a' or old", "no column 'type'"),
        ("visits & (flags > 0)", "Compare the numbers"),
        ("visits & age > 50", "Compare the numbers"),
        ("age == 30 | 40", "Compare the numbers"),
        ("ill & (age > 50) ^ (sex == 1)", "parentheses"),
        ("age > @nothing", "no such variable"),
    ],
)
def test_what_has_no_clear_meaning_is_refused_everywhere(entry_point, text, words):
    with pytest.raises(cs.CvxsensError, match=words):
        ENTRY_POINTS[entry_point](text, TABLE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("flags & visits > 0", (TABLE["flags"] & TABLE["visits"]) > 0),
        ("flags & visits == visits", (TABLE["flags"] & TABLE["visits"]) == TABLE["visits"]),
        ("flags & CUT == 0", (TABLE["flags"] & CUT) == 0),
    ],
)
def test_bits_are_tested_without_parentheses_except_in_a_query(text, expected):
    with pytest.warns(cs.CvxsensWarning, match="test of bits"):
        assert estimate(outcome=text) == pytest.approx(treated_minus_control(expected))
    with pytest.raises(cs.DataError, match="parentheses"):
        estimate(among=text.replace("CUT", "@CUT"))


@pytest.mark.parametrize("text", ["visits or age > 50", "(age > 50) | visits"])
def test_beside_or_any_number_but_zero_is_true(text):
    expected = treated_minus_control(TABLE["y"], (TABLE["visits"] > 0) | (AGE > 50))
    with pytest.warns(cs.CvxsensWarning, match="any number but 0"):
        assert estimate(among=text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("old + ill", OLD + ILL > 0),
        ("old + ill + (visits == 0)", (OLD + ILL > 0) | (TABLE["visits"] == 0)),
        ("old + ill > 1", OLD + ILL == 2),
    ],
)
def test_a_sum_of_booleans_picks_those_with_any(text, expected):
    assert estimate(among=text) == pytest.approx(treated_minus_control(TABLE["y"], expected))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b: a - b, OLD - ILL),
        (lambda a, b: np.subtract(a, b), OLD - ILL),
        (lambda a, b: (a | b) - (a & b), (OLD - ILL).abs()),
        (lambda a, b: 1 - a.where(~b, False), 1 - OLD * (1 - ILL)),
    ],
)
def test_a_function_of_the_user_can_subtract_booleans(function, expected):
    study = cs.Study(TABLE, outcome="function(old, ill)", treatment="z")
    assert study.estimate == pytest.approx(treated_minus_control(expected))


def test_a_function_of_the_user_runs_once():
    calls = []

    def counted(values):
        calls.append(len(values))
        return values**2

    cs.Study(TABLE, outcome="y", treatment="z", covariates="standardize(counted(age))")
    assert calls == [len(TABLE)]


@pytest.mark.parametrize(
    ("column", "function", "expected"),
    [
        ("zip", lambda values: (values - 1).clip(0) ** 5, (TABLE["zip"] - 1.0) ** 5),
        ("zip", lambda values: np.asarray(values) ** 5, (1.0 * TABLE["zip"]) ** 5),
        ("zip", lambda values: values.astype(str).str[-1], TABLE["zip"] % 10),
        ("zip", lambda values: np.maximum(pd.Series(np.full(len(values), 15e3)), values), TABLE["zip"].clip(15_000)),
        ("flags", lambda values: values & 6, TABLE["flags"] % 8 - TABLE["flags"] % 2),
        ("code", lambda values: values.map(lambda code: code[:1]), TABLE["code"].str[:1].astype(int)),
        ("code", lambda values: values.map(lambda code: 2 * code), 2 * TABLE["code"].astype(int)),
    ],
)
def test_a_function_of_the_user_has_the_digits_and_no_overflow(column, function, expected):
    study = cs.Study(TABLE, outcome=f"function({column})", treatment="z")
    assert study.estimate == pytest.approx(treated_minus_control(expected))
