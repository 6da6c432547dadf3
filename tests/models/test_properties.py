"""Laws that hold for every model."""

from dataclasses import replace
from itertools import combinations

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ESTIMANDS, SETS, ends, study_of

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(3, 70)
# These all hold the nominal weights, so no intersection of them is empty.
AROUND_NOMINAL = ["risk", "quantile", "lipschitz", "variance", "kl"]


@pytest.mark.filterwarnings("ignore:.*fitted quantile then follows the noise")
@pytest.mark.parametrize(("first", "second"), list(combinations(AROUND_NOMINAL, 2)))
def test_an_intersection_is_within_both_sets_in_either_order(first, second):
    study, a, b = study_of(plain.simulate(3, 40), "mean"), SETS[first][0], SETS[second][0]
    both = study.bounds(a & b)
    assert a & b == b & a
    assert ends(study.bounds(b & a)) == pytest.approx(ends(both), abs=1e-6)
    for alone in (study.bounds(a), study.bounds(b)):
        assert alone.lower - 1e-6 <= both.lower <= study.estimate <= both.upper <= alone.upper + 1e-6


@pytest.mark.filterwarnings("ignore:.*negative odds")
@pytest.mark.parametrize("estimand", ESTIMANDS, ids=str)
@pytest.mark.parametrize("weights", ["logistic", "entropy"])
def test_no_confounding_gives_the_plain_estimate(estimand, weights):
    study = study_of(plain.simulate(1), estimand, weights, outcome_model="linear")
    models = [cs.OddsRatio(1), cs.RiskRatio(1), cs.QuantileBalancing(1), cs.VarianceRatio(0)]
    for model in [*models, cs.OddsRatio(1) & cs.Divergence("kl", 0)][: 5 if weights == "logistic" else 4]:
        assert ends(study.bounds(model)) == pytest.approx([study.estimate] * 2, abs=1e-7), model


@pytest.mark.parametrize("name", [name for name in SETS if name not in ("kl", "chi2", "tv")])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_extreme_weights_lie_in_the_set_and_give_the_bound(name, estimand):
    (model, sets), options = SETS[name], {"sample_weights": "copies", "outcome_model": "linear"}
    bounds, arms = study_of(TABLE, estimand, **options).bounds(model), plain.arms(TABLE, estimand, **options)
    for end, other in (("lower", "upper"), ("upper", "lower")):
        weights = bounds.weights[end].to_numpy()
        assert sum(arm.coefficient * arm.mean(weights[arm.inside]) for arm in arms) == pytest.approx(
            getattr(bounds, end)
        )
        for arm in (replace(arm, side=end if arm.coefficient > 0 else other) for arm in arms if arm.weighted):
            stated = [each for one in sets for each in one(cp.Constant(weights[arm.inside]), arm)]
            assert max(np.max(each.violation()) for each in stated) < 1e-6


@pytest.mark.parametrize(
    ("kind", "f"), [("kl", lambda r: r * np.log(r)), ("chi2", lambda r: (r - 1) ** 2), ("tv", lambda r: abs(r - 1) / 2)]
)
def test_the_extreme_weights_spend_the_whole_divergence(kind, f):
    weights = study_of(TABLE).bounds(cs.Divergence(kind, 0.05)).weights
    for _, arm in weights.groupby("level"):
        odds = arm["nominal"] - 1
        r = np.maximum((arm["upper"] - 1) / odds, 1e-300)
        assert [np.average(r, weights=odds), np.average(f(r), weights=odds)] == pytest.approx([1, 0.05], abs=1e-6)


def test_on_confines_a_set_to_one_arm():
    study = study_of(TABLE)
    arms = study.bounds(
        cs.OddsRatio(2) & cs.VarianceRatio(0.1).on(1) & (cs.RiskRatio(1.2) & cs.Lipschitz(1)).on(0)
    ).arms
    for level, extra in ((1, cs.VarianceRatio(0.1)), (0, cs.RiskRatio(1.2) & cs.Lipschitz(1))):
        assert ends(arms.loc[level]) == pytest.approx(ends(study.bounds(cs.OddsRatio(2) & extra).arms.loc[level]))


@pytest.mark.parametrize("name", ["odds", "nominal", "lipschitz", "chi2"])
def test_a_constant_outcome_gives_no_effect(name):
    with pytest.warns(cs.CvxsensWarning, match="every observation"):
        study = study_of(TABLE.assign(y=0.3))
    assert ends(study.bounds(SETS[name][0])) == pytest.approx([0, 0], abs=1e-9)
