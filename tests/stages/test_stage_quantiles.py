"""Quantile balancing over several stages, against its recursion written out, and against sharp bounds."""

import numpy as np
import pandas as pd
import plain
import plain_stages
import pytest
from pairs import ends
from stage_pairs import COHORT, THREE_STAGES, joined

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")


def recursion(arm, gammas, sign):
    """The term that each stage balances, for an arm whose stages all balance a quantile."""
    quantiles = {}

    def extreme_weights(stage, values):
        low, high = plain_stages.odds_limits(stage, gammas[stage.name])
        return np.where(sign * (values - quantiles[stage.name]) > 1e-8, high, low)

    weights = arm.sample_weights
    for stage in reversed(arm.stages):
        gamma = gammas[stage.name]
        level = (gamma if sign > 0 else 1) / (1 + gamma)
        quantiles[stage.name] = plain.quantile_regression(stage.design, arm.values, weights, level)
        weights = weights * extreme_weights(stage, arm.values)

    def transformed(n_stages, values):
        if n_stages == 0:
            return values
        stage = arm.stages[n_stages - 1]
        at_quantile = transformed(n_stages - 1, quantiles[stage.name])
        return extreme_weights(stage, values) * (transformed(n_stages - 1, values) - at_quantile)

    return {stage.name: transformed(position, quantiles[stage.name]) for position, stage in enumerate(arm.stages)}


def by_recursion(gammas):
    def extremes(arm, _):
        found = []
        for sign in (-1, 1):
            terms = recursion(arm, gammas, sign)
            totals = plain_stages.equations(
                lambda stage, arm, terms=terms: np.column_stack([np.ones(len(arm.values)), terms[stage.name]]),
                target="nominal",
            )
            model = {name: [plain_stages.odds_ratio(gamma), totals] for name, gamma in gammas.items()}
            found.extend(plain_stages.extreme_means(arm, model, [sign]))
        return np.array(found)

    return extremes


def balancing(gammas):
    return joined(cs.QuantileBalancing(gamma).at(stage) for stage, gamma in gammas.items())


@pytest.mark.parametrize("design, solver", [(COHORT, "CLARABEL"), (THREE_STAGES.but(sample_weights="survey"), None)])
def test_the_bounds_follow_the_recursion(design, solver):
    gammas = dict(zip(design.stages, [1.53, 2.17, 1.81], strict=False))
    expected = plain_stages.bounds(design.arms, None, by_recursion(gammas))
    assert ends(design.study().bounds(balancing(gammas), solver=solver)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("doubted", [["follow-up"], ["treatment", "follow-up"], ["overall"]], ids=", ".join)
def test_the_bounds_lie_within_those_of_the_boxes_and_ignore_the_outcomes_origin_and_unit(doubted):
    model = balancing(dict.fromkeys(doubted, 1.83))
    study = THREE_STAGES.study()
    found = study.bounds(model)
    of_boxes = study.bounds(joined(cs.OddsRatio(1.83).at(stage) for stage in doubted))
    assert of_boxes.lower < found.lower < study.estimate < found.upper < of_boxes.upper
    rescaled = THREE_STAGES.study(outcome="1000 - 3 * seen").bounds(model)
    assert ends(rescaled) == pytest.approx(-3 * ends(found)[::-1], abs=1e-5)


def cohort_of_two_cells(n=400):
    rng = np.random.default_rng(0)
    flag = rng.integers(0, 2, n)
    a = 1 * (rng.random(n) < 0.3 + 0.4 * flag)
    y = a + 3 * flag + rng.normal(size=n) * (1 + flag)
    table = pd.DataFrame({"flag": flag, "a": a, "y": np.where(rng.random(n) < 0.8 - 0.2 * flag, y, np.nan)})
    return cs.Study(table, outcome="y", treatment="a", covariates="flag", censoring="flag * a")


@pytest.mark.parametrize("gammas", [{"treatment": 1.53, "follow-up": 2.17}, {"follow-up": 2.17}], ids=", ".join)
def test_with_saturated_terms_the_bounds_are_those_of_balancing_every_cell(gammas):
    study = cohort_of_two_cells()
    in_every_cell = cs.EstimatingEquations("flag", target="nominal")
    sharp = joined((cs.OddsRatio(gamma) & in_every_cell).at(stage) for stage, gamma in gammas.items())
    assert ends(study.bounds(balancing(gammas))) == pytest.approx(ends(study.bounds(sharp)), abs=1e-5)


def test_a_stage_at_gamma_one_is_as_if_it_were_not_named():
    study = THREE_STAGES.study()
    named = study.bounds(balancing({"selection": 1, "treatment": 1.83, "follow-up": 1}))
    assert ends(named) == pytest.approx(ends(study.bounds(cs.QuantileBalancing(1.83))), abs=1e-6)


def test_the_default_interval_cross_fits_the_quantiles_of_every_stage():
    study = COHORT.study()
    model = balancing({"treatment": 1.5, "follow-up": 2})
    found = study.bounds(model, n_boot=4, seed=0)
    assert "cross-fitted quantiles" in found.corrections
    assert found.ci_lower < found.percentile_lower < found.percentile_upper < found.ci_upper
    assert model.contains(study, found.weights, side="lower")
