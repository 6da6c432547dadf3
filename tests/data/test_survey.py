"""Whole-number sample weights equal repeated rows."""

import numpy as np
import plain
import pytest
from pairs import CONTRAST, SETS, ends, study_of
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression, QuantileRegressor, Ridge

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning", "ignore:.*negative odds")


def weighted_and_repeated(table, **options):
    repeated = table.loc[table.index.repeat(table["copies"])]
    return study_of(table, sample_weights="copies", **options), study_of(repeated, **options)


MODELS = {name: model for name, (model, _) in SETS.items()} | {
    "quantile with ties": cs.QuantileBalancing(2, "flag"),
    "quantile learner": cs.QuantileBalancing(1.83, quantiles=lambda level: QuantileRegressor(quantile=level, alpha=0)),
    "cross-fitted quantile": cs.QuantileBalancing(1.83, folds=3),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("estimand", "outcome"), [("mean", "normal"), ("att", "binary")])
def test_sets(name, estimand, outcome):
    weighted, repeated = weighted_and_repeated(plain.simulate(3, 70, outcome), estimand=estimand)
    assert ends(weighted.bounds(MODELS[name])) == pytest.approx(ends(repeated.bounds(MODELS[name])), abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        *({"weights": weights} for weights in ("stable", "entropy", "score", "given")),
        *({"weights": cs.Propensity(LogisticRegression(tol=1e-10), folds=folds)} for folds in (1, 3)),
        *({"estimand": CONTRAST, "weights": weights} for weights in ("logistic", "continuation")),
        *({"outcome_model": model} for model in ("linear", "logistic", Ridge(30))),
        {"stabilized": False, "estimand": "nonrespondent_mean"},
        {"effect": "odds_ratio", "estimand": "atc"},
    ],
    ids=lambda options: "-".join(options),
)
def test_fits(options):
    weighted, repeated = weighted_and_repeated(plain.simulate(1, outcome="binary"), **options)
    assert ends(weighted.bounds(cs.OddsRatio(2))) == pytest.approx(ends(repeated.bounds(cs.OddsRatio(2))), abs=1e-6)


@pytest.mark.parametrize(
    "table_of",
    [cs.Study.balance, lambda study: study.calibrate().to_frame(), lambda study: study.amplify(2).to_frame()],
    ids=["balance", "calibrate", "amplify"],
)
def test_diagnostics(table_of):
    weighted, repeated = (table_of(each).select_dtypes("number") for each in weighted_and_repeated(plain.simulate(1)))
    assert weighted.to_numpy() == pytest.approx(repeated.to_numpy())


@pytest.mark.parametrize("name", ["equations", "quantile", "variance", "kl"])
@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_the_unit_of_the_weights_changes_nothing(name, unit):
    table = plain.simulate(3, 70)
    given, rescaled = (
        study_of(each, "att", sample_weights="survey") for each in (table, table.assign(survey=table["survey"] * unit))
    )
    assert ends(rescaled.bounds(MODELS[name])) == pytest.approx(ends(given.bounds(MODELS[name])), abs=1e-6)


def test_clusters_of_copies_resample_as_weighted_rows_do():
    table = plain.simulate(1).assign(person=np.arange(120)[::-1])
    weighted, repeated = (
        study.bounds(cs.QuantileBalancing(1.83), n_boot=5, seed=0).replicates
        for study in (study_of(table, sample_weights="copies"), weighted_and_repeated(table, cluster="person")[1])
    )
    assert ends(repeated) == pytest.approx(ends(weighted))


@pytest.mark.parametrize("name", ["variance", "chi2", "tv"])
def test_average_limits_with_weights_that_span_many_orders(name):
    table = plain.simulate(2, 250, "skewed", selection=3, shift=-3)
    arms = plain.arms(table, "att")
    assert arms[1].nominal.min() < 1e-6 * arms[1].nominal.max()
    expected = plain.bounds(arms, *SETS[name][1])
    assert ends(study_of(table, "att").bounds(MODELS[name])) == pytest.approx(expected, abs=1e-4 * table["y"].std())


def test_kl_with_weights_that_span_many_orders_against_its_dual():
    table = plain.simulate(2, 250, "skewed", selection=3, shift=-3)
    treated, control = plain.arms(table, "att")

    def greatest_mean(values):
        def dual(price):
            return price * (0.1 + special.logsumexp(values / price, b=control.nominal / control.nominal.sum()))

        return optimize.minimize_scalar(dual, bounds=(1, 1e6)).fun

    expected = treated.outcome.mean() + np.array([-greatest_mean(control.values), greatest_mean(-control.values)])
    assert ends(study_of(table, "att").bounds(MODELS["kl"])) == pytest.approx(expected, abs=1e-5 * table["y"].std())
