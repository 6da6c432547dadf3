"""A mistake in an argument, or in a user's own set, is one of our errors, and says what is meant."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from small_study import ends, ends_of, same, simulate, study_of

import cvxsens as cs

TABLE = simulate(100)
STUDY = study_of(TABLE)
BOX = cs.OddsRatio(2)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (cs.OddsRatio, [0.5], "logarithm"),
        (cs.OddsRatio, [np.nan], "finite number, at least 1"),
        (cs.OddsRatio, [np.inf], "finite number"),
        (cs.OddsRatio, ["2"], "not '2'"),
        (cs.OddsRatio, [[1, 2]], r"not \[1, 2\]"),
        (cs.RiskRatio, [0], "logarithm"),
        (cs.QuantileBalancing, [-1], "logarithm"),
        (cs.Positivity, [0.6], r"below 0.5.*least probability"),
        (cs.Positivity, [0], "above 0"),
        (cs.VarianceRatio, [1], "below 1"),
        (cs.Lipschitz, [-1], "at least 0"),
        (cs.Divergence, [0.1, "kl"], "'kl', 'chi2', 'tv'"),
        (cs.StableBalancing, [-0.1], "at least 0"),
        (cs.Contrast, [[-1, 1]], "dict from levels"),
        (cs.Propensity, [LinearRegression()], "predict_proba"),
        (cs.polynomial, [3, 2], "columns"),
    ],
)
def test_parameters_out_of_range(make, arguments, message):
    with pytest.raises(cs.ModelError, match=message):
        make(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "0.95 for a 95% interval"),
        ({"n_boot": -1}, "n_boot must be a whole number"),
        ({"n_boot": True}, "n_boot must be a whole number"),
        ({"seed": np.random.default_rng(0)}, "seed must be a whole number"),
        ({"n_jobs": 0}, "-1 for every core"),
        ({"solver": "clarabell"}, "Did you mean 'CLARABEL'"),
        ({"solver_options": {"max_iter": 5}}, "Name it too"),
        ({"nboot": 5}, "Did you mean 'n_boot'"),
    ],
)
def test_options(options, message):
    with pytest.raises(cs.ModelError, match=message):
        STUDY.sweep(cs.OddsRatio, [2], **options)


def test_numpy_numbers_and_lower_case_serve():
    given = STUDY.bounds(cs.OddsRatio(np.int8(2)), n_boot=2e0, seed=np.uint32(3), solver="clarabel")
    plain = STUDY.bounds(BOX, n_boot=2, seed=3)
    assert (*ends(given), given.ci_lower) == same((*ends(plain), plain.ci_lower))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outcome": "Y"}, "Did you mean 'y'"),
        ({"treatment": "smoke"}, "Did you mean 'smoker'"),
        ({"cluster": "regoin"}, "Did you mean 'region'"),
        ({"estimand": "ATET"}, "Did you mean 'att'"),
        ({"treatment": "region", "covariates": "age", "treated": "North"}, "Did you mean 'north'"),
        ({"treatment": "region", "covariates": "age"}, r"3 levels.*Contrast"),
        ({"estimand": cs.Contrast({2: 1, 0: -1})}, "no level 2"),
        ({"treatment": None}, "needs treatment="),
        ({"outcome": "z"}, "two different columns"),
        ({"missing": True}, "'raise', 'drop'"),
        ({"effect": "odds_ratio"}, "between 0 and 1"),
        ({"outcome_model": "logistic"}, "0 and 1"),
        ({"weights": "age"}, "sample_weights"),
        ({"weights": LogisticRegression()}, r"Propensity\(classifier\)"),
        ({"sample_weights": "score"}, "'score' is negative"),
        ({"covariates": TABLE[["age"]]}, "list of columns"),
    ],
)
def test_settings_of_a_study(settings, message):
    with pytest.raises((cs.DataError, cs.ModelError), match=message):
        study_of(TABLE, **settings)


@pytest.mark.parametrize("role", ["outcome", "treatment", "sample_weights", "cluster"])
@pytest.mark.parametrize("values", [TABLE["z"], TABLE["z"].to_numpy(), ["z"]], ids=["series", "array", "list"])
def test_values_where_a_name_belongs(role, values):
    with pytest.raises(cs.DataError, match="A column's name was expected"):
        study_of(TABLE, **{role: values})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("table.csv", "read_csv"),
        (TABLE.to_numpy(), "must be a pandas DataFrame"),
        (TABLE.head(0), "empty"),
        (TABLE.query("z == 1"), "nothing to compare"),
    ],
    ids=["path", "array", "empty", "one arm"],
)
def test_data_that_is_no_study(data, message):
    with pytest.raises(cs.DataError, match=message):
        study_of(data)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: cs.OddsRatio, r"OddsRatio\(2\)"),
        (lambda: 2, r"OddsRatio\(2\)"),
        (lambda: [BOX, BOX], "&"),
        (lambda: BOX and cs.EstimatingEquations(), "&"),
        (lambda: BOX + cs.EstimatingEquations(), "&"),
        (lambda: BOX | cs.EstimatingEquations(), "not convex"),
        (lambda: BOX & (lambda w, arm: []), "@cs.constraint"),
        (lambda: BOX.on("treated"), "no level 'treated'"),
        (lambda: BOX.on(1), "holds in the arm z = 0"),
    ],
)
def test_things_that_are_no_model(model, message):
    with pytest.raises(cs.ModelError, match=message):
        STUDY.bounds(model())


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda w, arm: [cp.sum_squares(w) >= 5], "not convex"),
        (lambda w, arm: [w <= 5 + cp.Variable(integer=True)], "not convex"),
        (lambda w, arm: None, "return"),
        (lambda w, arm: [arm.nominal <= 5], "involve w"),
        (lambda w, arm: [cp.sum(w)], "cvxpy constraint"),
        (lambda w, arm: [w <= np.ones(3)], "broadcast|shape|dimensions"),
        (lambda w, arm: [w <= arm.nominal[:, None]], "wrong shape"),
        (lambda w, arm: [w <= np.nan], "NaN"),
        (lambda w, arm: [w <= cp.Parameter()], "no value"),
        (lambda w, arm: [1 <= w <= 5], "chain"),
        (lambda w, arm: [arm.data["age"] @ w <= 1e9], "to_numpy"),
    ],
)
def test_a_faulty_set_is_named(body, message):
    @cs.constraint
    def my_set(w, arm):
        return body(w, arm)

    with pytest.raises(cs.ModelError, match=f"(?si)my_set.*({message})"):
        STUDY.bounds(BOX & my_set)


@pytest.mark.parametrize("limits", [None, (1, np.ones(3)), (1, np.nan), (1, 2, 3)], ids=str)
def test_a_faulty_box_is_named(limits):
    class MyBox(cs.Box):
        def limits(self, arm):
            return limits

    with pytest.raises(cs.ModelError, match="MyBox"):
        STUDY.bounds(MyBox())


@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: (one,), lambda one: iter([one])])
def test_a_set_may_return_its_constraints_in_other_ways(wrap):
    def cap(shape):
        return BOX & cs.constraint(lambda w, arm: shape(w <= arm.nominal))

    assert ends_of(TABLE, cap(wrap)) == same(ends_of(TABLE, cap(lambda one: [one])))
