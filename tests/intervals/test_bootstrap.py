"""Each replicate is a study of its rows, and the interval is their percentiles."""

import convex_sets
import numpy as np
import plain
import pytest
from pairs import CONTRAST, ESTIMANDS, SETS, ends, study_of
from sklearn.linear_model import LogisticRegression, Ridge
from test_user_sets import LimitedRange, NearTotals, WiderWhenFlagged

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(1)


def assert_replicates_are_studies(model, table=TABLE, n_boot=3, **options):
    replicates = study_of(table, **options).bounds(model, n_boot=n_boot, seed=11).replicates
    assert len(replicates) == n_boot
    for b, row in replicates.iterrows():
        rows = plain.resample(table, 11, b, options.get("cluster"))
        assert ends(row) == pytest.approx(ends(study_of(rows, **options).bounds(model)), abs=1e-5), b


@pytest.mark.filterwarnings("ignore:.*negative odds", "ignore:.*which this estimand does not weight")
@pytest.mark.parametrize("estimand", ESTIMANDS, ids=str)
@pytest.mark.parametrize("weights", ["logistic", "stable", "entropy", "given"])
def test_estimands_and_weights(estimand, weights):
    assert_replicates_are_studies(cs.OddsRatio(2), n_boot=2, estimand=estimand, weights=weights)


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": CONTRAST, "weights": "continuation"},
        {"weights": cs.Propensity(LogisticRegression(), folds=2)},
        {"weights": "score", "stabilized": False},
        {"outcome_model": "linear", "estimand": "att"},
        {"outcome_model": "logistic", "sample_weights": "survey"},
        {"outcome_model": Ridge(30), "estimand": "mean"},
        {"effect": "odds_ratio"},
        {"cluster": "village"},
        {"cluster": "village", "sample_weights": "survey", "weights": "stable", "outcome_model": "linear"},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(options):
    assert_replicates_are_studies(cs.RiskRatio(1.5), plain.simulate(1, 150, "binary"), **options)


MODELS = {name: SETS[name][0] for name in ("positivity", "equations", "nominal", "variance", "kl", "chi2", "tv")} | {
    "lipschitz": cs.OddsRatio(2) & cs.Lipschitz(0.4, scale=False),
    "counts rows": cs.constraint(convex_sets.largest_few(0)),
    "own variables": cs.constraint(convex_sets.nonnegative_variables(0)),
    "box": WiderWhenFlagged(),
    "linear and lazy": WiderWhenFlagged() & NearTotals() & LimitedRange(),
}


@pytest.mark.filterwarnings("ignore:The bounds rest on the few most extreme outcomes")
@pytest.mark.parametrize("name", MODELS)
def test_sets(name):
    options = {"cluster": "village", "sample_weights": "survey"} if name in ("equations", "chi2", "box") else {}
    assert_replicates_are_studies(MODELS[name], plain.simulate(3, 70), n_boot=2, estimand="att", **options)


def test_quantiles_and_scales_stay_as_on_the_full_sample():
    table = plain.simulate(3, 60, selection=0.2).assign(row=np.arange(60))
    (full,) = plain.arms(table, "mean")
    scaled = table.assign(z1=table["x1"] / table["x1"].std(), z2=table["x2"] / table["x2"].std())

    def kept_quantile(arm, level):
        return plain.linear_quantile(full, level)[np.searchsorted(full.data["row"], arm.data["row"])]

    def kept_tolerance(w, arm):
        return plain.estimating_equations(0.05 * full.sd[1:] / arm.sd[1:])(w, arm)

    for name, sets in {
        "quantile": [plain.balancing_of(kept_quantile, 1.83)],
        "tolerance": [plain.risk_ratio(2), kept_tolerance],
        "lipschitz": [plain.odds_ratio(2), plain.lipschitz(0.4, ["z1", "z2"], scale=False)],
    }.items():
        for b, row in study_of(table, "mean").bounds(SETS[name][0], n_boot=2, seed=5).replicates.iterrows():
            expected = plain.bounds(plain.arms(plain.resample(scaled, 5, b), "mean"), *sets)
            assert ends(row) == pytest.approx(expected, abs=1e-6), name


def test_empty_resamples_are_counted_and_left_out_of_the_percentiles():
    study = study_of(TABLE)
    with pytest.warns(cs.BootstrapWarning):
        bounds = study.bounds(cs.OddsRatio(3) & cs.EstimatingEquations(), n_boot=40, seed=0, level=0.8)
    replicates = bounds.replicates
    assert 0 < bounds.n_infeasible == (replicates["status"] == "infeasible").sum() == 40 - bounds.n_feasible
    assert bounds.percentile_lower == pytest.approx(np.nanquantile(replicates["lower"], 0.1))
    assert bounds.percentile_upper == pytest.approx(np.nanquantile(replicates["upper"], 0.9))
    with pytest.raises(cs.InfeasibleError):
        rows = plain.resample(TABLE, 0, replicates["lower"].isna().idxmax())
        study_of(rows).bounds(cs.OddsRatio(3) & cs.EstimatingEquations())


def test_the_rows_of_a_table_share_the_resamples_of_bounds():
    study, same = study_of(TABLE), {"n_boot": 25, "seed": 3}
    sweep = study.sweep(cs.QuantileBalancing, [3, 1, 1.5], **same).to_frame()
    compared = study.compare({gamma: cs.QuantileBalancing(gamma) for gamma in (3, 1, 1.5)}, **same).to_frame()
    figures = ["lower", "upper", "ci_lower", "ci_upper"]
    for place, gamma in enumerate([3, 1, 1.5]):
        alone = study.bounds(cs.QuantileBalancing(gamma), **same).to_frame()[figures].to_numpy()[0]
        assert sweep[figures].to_numpy()[place] == pytest.approx(alone)
        assert compared[figures].to_numpy()[place] == pytest.approx(alone)


def test_a_named_solver_gives_the_same_replicates():
    automatic, named = (
        study_of(TABLE).bounds(cs.QuantileBalancing(2), n_boot=3, seed=0, solver=solver) for solver in (None, "ECOS")
    )
    assert ends(named.replicates) == pytest.approx(ends(automatic.replicates), abs=1e-6)


def test_a_drawn_seed_repeats_the_run():
    first = study_of(TABLE).bounds(cs.OddsRatio(2), n_boot=10)
    assert study_of(TABLE).bounds(cs.OddsRatio(2), n_boot=10, seed=first.seed).replicates.equals(first.replicates)


@pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")
@pytest.mark.parametrize("model", [cs.OddsRatio(2), cs.RiskRatio(2), cs.VarianceRatio(0.1)], ids=repr)
@pytest.mark.parametrize("options", [{"among": "rare"}, {"estimand": cs.Policy("rare", against=0)}], ids=list)
def test_resamples_that_lose_an_arms_population_fail_and_spoil_no_other(model, options):
    table = TABLE.assign(rare=TABLE.groupby("a").cumcount() < np.where(TABLE["a"] == 1, 2, 30))
    replicates = study_of(table, **options).bounds(model, n_boot=20, seed=11).replicates
    assert set(replicates["status"]) == {"optimal", "failed"}
    for b, row in replicates.iterrows():
        rows = plain.resample(table, 11, b, None)
        assert (row["status"] == "optimal") == rows["rare"][rows["a"] == 1].any()
        if row["status"] == "optimal":
            assert ends(row) == pytest.approx(ends(study_of(rows, **options).bounds(model)), abs=1e-5)
