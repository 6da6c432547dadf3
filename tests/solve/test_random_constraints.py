"""Whatever a user writes from cvxpy's atoms, the bounds are plain cvxpy's, and a batch changes no replicate."""

from functools import partial

import numpy as np
import plain
import pytest
import random_constraints
from pairs import ends, study_of

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")


def case(seed):
    rng = np.random.default_rng([1, seed])
    table, estimand = plain.simulate(seed, 70, selection=0.3), rng.choice(["mean", "att"]).item()
    options = {"stabilized": bool(rng.random() < 0.7), "sample_weights": "copies" if rng.random() < 0.3 else None}
    words, stated = random_constraints.draw(seed)
    model, sets = cs.OddsRatio(2) & cs.constraint(stated), [plain.odds_ratio(2), partial(stated, finite=True)]
    if rng.random() < 0.4:
        model = model & cs.EstimatingEquations("1", target="nominal")
        sets.append(lambda w, arm: [arm.sample_weights @ (w - arm.nominal) == 0])
    return table, estimand, options, model, sets, words


@pytest.mark.parametrize("seed", range(60))
def test_the_automatic_method_agrees_with_plain_cvxpy(seed):
    table, estimand, options, model, sets, words = case(seed)
    expected = plain.bounds(plain.arms(table, estimand, **options), *sets)
    assert ends(study_of(table, estimand, **options).bounds(model)) == pytest.approx(expected, abs=2e-5), words


@pytest.mark.parametrize("seed", range(120, 150))
def test_each_replicate_is_a_study_of_its_own_observations(seed):
    table, estimand, options, model, _, words = case(seed)
    # Planning the corrections takes most of the time, so a third of the draws have them.
    interval = "auto" if seed % 3 == 2 else "percentile"
    found = study_of(table, estimand, **options).bounds(model, n_boot=3, seed=seed, interval=interval).replicates
    for b in range(3):
        alone = study_of(plain.resample(table, seed, b), estimand, **options).bounds(model)
        assert found.loc[b, ["lower", "upper"]].tolist() == pytest.approx(ends(alone), abs=1e-5), words
