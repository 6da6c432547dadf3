import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from cvxsens import datasets
from cvxsens.errors import ModelError

SIMULATORS = [
    datasets.simulate_zhao,
    datasets.simulate_basit,
    datasets.simulate_tang,
    datasets.simulate_survey,
    datasets.simulate_clusters,
    datasets.simulate_panel,
    datasets.simulate_trial,
]

# Table 1 of each paper: the partially identified intervals at these values of gamma.
GAMMAS = np.exp([0, 0.1, 0.2, 0.5, 1, 2])
ZHAO_TABLE = {
    (0.5, 0.5): [(0.506, 0.506), (0.482, 0.53), (0.458, 0.553), (0.388, 0.622), (0.282, 0.728), (0.13, 0.876)],
    (0.5, 1.5): [(0.51, 0.51), (0.486, 0.533), (0.462, 0.556), (0.392, 0.627), (0.286, 0.73), (0.132, 0.878)],
    (1.5, 0.5): [(0.515, 0.515), (0.489, 0.541), (0.463, 0.566), (0.388, 0.641), (0.274, 0.748), (0.119, 0.892)],
    (1.5, 1.5): [(0.528, 0.528), (0.501, 0.552), (0.476, 0.578), (0.401, 0.65), (0.286, 0.755), (0.126, 0.893)],
}
BASIT_TABLE = {
    (1, 1, 2): [(-0.05, -0.05), (-0.137, 0.038), (-0.223, 0.126), (-0.46, 0.375), (-0.744, 0.694), (-0.9, 0.882)],
    (1, 1, 3): [(-0.034, -0.034), (-0.121, 0.053), (-0.207, 0.139), (-0.444, 0.385), (-0.735, 0.699), (-0.903, 0.885)],
    (1, 2, 3): [(0.015, 0.015), (-0.075, 0.106), (-0.165, 0.194), (-0.414, 0.44), (-0.722, 0.735), (-0.897, 0.898)],
    (2, 1, 2): [(-0.047, -0.047), (-0.133, 0.04), (-0.214, 0.124), (-0.427, 0.352), (-0.673, 0.638), (-0.891, 0.893)],
    (2, 1, 3): [(-0.031, -0.031), (-0.117, 0.052), (-0.201, 0.132), (-0.422, 0.349), (-0.683, 0.626), (-0.903, 0.885)],
    (2, 2, 3): [(0.015, 0.015), (-0.072, 0.1), (-0.156, 0.177), (-0.378, 0.379), (-0.643, 0.622), (-0.882, 0.862)],
}


def fitted_propensity(x, z):
    design = np.column_stack([np.ones(len(z)), x])
    beta = np.zeros(design.shape[1])
    for _ in range(8):
        e = expit(design @ beta)
        beta += np.linalg.solve(design.T * (e * (1 - e)) @ design, design.T @ (z - e))
    return expit(design @ beta)


def weighted_effect(x, z, y):
    e = fitted_propensity(x, z)
    return np.average(y, weights=z / e) - np.average(y, weights=(1 - z) / (1 - e))


def test_bundled_data_have_their_known_values():
    smokers, men = datasets.nhefs(), datasets.lalonde()
    assert (len(smokers), smokers["qsmk"].sum(), smokers["wt82_71"].count()) == (1629, 428, 1566)
    assert smokers["wt82_71"].mean() == pytest.approx(2.6383, abs=1e-4)
    assert men.groupby("treat")["re78"].mean().tolist() == pytest.approx([14846.66, 6349.14], abs=0.01)


@pytest.mark.parametrize("load", [datasets.nhefs, datasets.lalonde])
def test_bundled_data_are_fresh_and_documented(load):
    table = load()
    table.loc[0, "age"] = -1
    assert load().loc[0, "age"] > 0
    assert all(f"``{name}``" in load.__doc__ for name in table)


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_a_seed_fixes_a_frozen_sample(simulate):
    sample = simulate(50, seed=1)
    copy = pickle.loads(pickle.dumps(simulate(50, seed=1)))
    pd.testing.assert_frame_equal(sample.data, copy.data)
    pd.testing.assert_frame_equal(sample.hidden, copy.hidden)
    other = simulate(50, seed=2)
    assert not sample.data.equals(other.data)
    assert sample.truth == other.truth
    assert sample.hidden.index.equals(sample.data.index)
    assert not set(sample.hidden) & set(sample.data)
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample.truth = 0


@pytest.mark.parametrize(("beta_a", "beta_y"), ZHAO_TABLE)
def test_zhao_intervals_match_the_paper(beta_a, beta_y):
    intervals = [datasets.zhao_interval(gamma, beta_a=beta_a, beta_y=beta_y) for gamma in GAMMAS]
    np.testing.assert_allclose(intervals, ZHAO_TABLE[beta_a, beta_y], rtol=0, atol=0.002)


@pytest.mark.parametrize(("scenario", "first", "second"), BASIT_TABLE)
def test_basit_intervals_match_the_paper(scenario, first, second):
    intervals = [datasets.basit_interval(gamma, (first, second), scenario=scenario) for gamma in GAMMAS]
    tolerance = {1: 0.001, 2: 0.004}[scenario]
    np.testing.assert_allclose(intervals, BASIT_TABLE[scenario, first, second], rtol=0, atol=tolerance)


def test_basit_interval_starts_at_the_truth_and_flips_with_the_pair():
    truth = datasets.simulate_basit(1).truth[1, 3]
    assert datasets.basit_interval(1, (1, 3), scenario=2) == pytest.approx((truth, truth))
    lower, upper = datasets.basit_interval(2, (1, 3))
    assert datasets.basit_interval(2, (3, 1)) == pytest.approx((-upper, -lower))


def test_a_large_zhao_sample_approaches_the_population():
    sample = datasets.simulate_zhao(200_000, beta_a=1.5, beta_y=1.5, seed=0)
    x, a, y = sample.data.to_numpy().T
    assert (np.isnan(y) == (a == 0)).all()
    assert sample.hidden["y_complete"].mean() == pytest.approx(sample.truth, abs=0.004)
    odds_against, y = 1 / fitted_propensity(x, a)[a == 1] - 1, y[a == 1]
    ends = [np.average(y, weights=1 + odds_against * np.where(y == 1, ratio, 1 / ratio)) for ratio in (0.5, 2)]
    assert ends == pytest.approx(datasets.zhao_interval(2, beta_a=1.5, beta_y=1.5), abs=0.006)


@pytest.mark.parametrize(
    ("simulate", "options", "treatment", "outcome", "tolerance"),
    [
        (datasets.simulate_basit, {"scenario": 1}, "a", "y", 0.006),
        (datasets.simulate_basit, {"scenario": 2}, "a", "y", 0.006),
        (datasets.simulate_survey, {}, "education", "children", 0.02),
    ],
)
def test_samples_with_many_levels_follow_their_truth(simulate, options, treatment, outcome, tolerance):
    sample = simulate(150_000, seed=0, **options)
    for (first, second), effect in sample.truth.items():
        difference = sample.hidden[f"{outcome}{first}"] - sample.hidden[f"{outcome}{second}"]
        assert difference.mean() == pytest.approx(effect, abs=tolerance)
    for level, rows in sample.data.groupby(treatment):
        assert (rows[outcome] == sample.hidden.loc[rows.index, f"{outcome}{level}"]).all()
        propensity = sample.hidden[f"propensity{level}"]
        residual = (sample.data[treatment] == level) - propensity
        assert [residual.mean(), (residual * propensity).mean()] == pytest.approx([0, 0], abs=0.004)


def test_the_survey_has_the_stated_shape():
    data = datasets.simulate_survey(seed=0).data
    assert data.shape == (53_481, 13)
    assert data["district"].nunique() == 64
    assert sorted(data["education"].unique()) == [1, 2, 3, 4]
    assert data.drop(columns=["education", "children"]).select_dtypes("number").shape[1] == 10


@pytest.mark.parametrize(("scenario", "printed"), [(1, 0.21), (2, 1.13), (3, 0.21)])
def test_tang_truth(scenario, printed):
    sample = datasets.simulate_tang(200_000, scenario=scenario, seed=0)
    assert round(sample.truth, 2) == printed
    assert (sample.hidden["y1"] - sample.hidden["y0"]).mean() == pytest.approx(sample.truth, abs=0.01)
    assert sample.data.query("x1 >= 1")["z"].all() == (scenario == 3)


def test_tang_sample_is_confounded():
    sample = datasets.simulate_tang(200_000, seed=0)
    data = sample.data.to_numpy()
    assert weighted_effect(data[:, :4], data[:, 4], data[:, 5]) == pytest.approx(0.40, abs=0.03)


def test_clusters_are_unconfounded_but_a_row_bootstrap_is_too_narrow():
    def estimate(rows):
        return weighted_effect(rows[:, :2], rows[:, 2], rows[:, 3])

    estimates = [estimate(datasets.simulate_clusters(seed=seed).data.to_numpy()) for seed in range(150)]
    assert np.mean(estimates) == pytest.approx(1, abs=0.04)
    rows, rng = datasets.simulate_clusters(seed=0).data.to_numpy(), np.random.default_rng(0)
    resampled = [estimate(rng.choice(rows, len(rows))) for _ in range(150)]
    assert np.std(resampled) < 0.65 * np.std(estimates)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: datasets.simulate_zhao(0), "n must be a whole number, at least 1"),
        (lambda: datasets.simulate_survey(10.5), "whole number"),
        (lambda: datasets.simulate_clusters(5, -1), "cluster_size"),
        (lambda: datasets.simulate_panel(5, 0), "n_periods"),
        (lambda: datasets.simulate_panel(outcome="time"), "score.*event"),
        (lambda: datasets.simulate_trial(selection_gamma=0.5), "selection_gamma"),
        (lambda: datasets.simulate_zhao(beta_a=np.nan), "beta_a.*finite"),
        (lambda: datasets.simulate_basit(scenario="I"), "one of 1, 2"),
        (lambda: datasets.simulate_tang(scenario=4), "one of 1, 2, 3"),
        (lambda: datasets.simulate_tang(seed=-1), "seed"),
        (lambda: datasets.zhao_interval(0.5), r"logarithm: pass exp"),
        (lambda: datasets.zhao_interval(2, beta_a=1e4), "nearer to 0"),
        (lambda: datasets.basit_interval(np.nan, (1, 2)), "gamma.*finite"),
        (lambda: datasets.basit_interval(2, (0, 1)), "two different levels"),
        (lambda: datasets.basit_interval(2, (2, 2)), "two different levels"),
    ],
)
def test_bad_arguments_name_the_cause(call, message):
    with pytest.raises(ModelError, match=message):
        call()
