"""A panel's bounds and resamples, against the plain linear program."""

from functools import partial

import numpy as np
import plain
import plain_panel
import plain_stages
import pytest
from panel_pairs import COHORT, DESIGNS, FINAL, LOSSY, RISK, Design, ends, text_of
from plain_stages import equations, odds_ratio

import cvxsens as cs

BOX = cs.OddsRatio(1.5)
PLAIN_BOX = {"treatment": [odds_ratio(1.5)]}
BALANCED = cs.OddsRatio(2) & cs.EstimatingEquations(target="nominal")
PLAIN_BALANCED = {"treatment": [odds_ratio(2), equations(target="nominal")]}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_estimate_and_boxes_in_each_period(name):
    design = DESIGNS[name]
    study = design.study()
    assert study.estimate == pytest.approx(design.estimate(), abs=1e-8)
    assert ends(study.bounds(BOX)) == pytest.approx(design.bounds(PLAIN_BOX), abs=1e-6)


@pytest.mark.parametrize("name", DESIGNS)
def test_balance_in_each_period(name):
    design = DESIGNS[name]
    assert ends(design.study().bounds(BALANCED)) == pytest.approx(design.bounds(PLAIN_BALANCED), abs=1e-5)


@pytest.mark.parametrize("name", ["loss", "survey weights", "dynamic rule", "never stopped"])
def test_balance_to_all_who_reached_each_period(name):
    design = DESIGNS[name]
    bounds = design.study().bounds(cs.OddsRatio(4) & cs.EstimatingEquations())
    assert ends(bounds) == pytest.approx(design.bounds({"treatment": [odds_ratio(4), equations()]}), abs=1e-5)


def test_a_set_is_empty_where_the_plain_program_is():
    design = DESIGNS["among"]
    with pytest.raises(plain.EmptyError):
        design.bounds({"treatment": [odds_ratio(4), equations()]})
    with pytest.raises(cs.InfeasibleError, match="strategy a = 1"):
        design.study().bounds(cs.OddsRatio(4) & cs.EstimatingEquations())


PAIRS = {
    "follow-up alone": (BOX.at("follow-up"), {"follow-up": [odds_ratio(1.5)]}),
    "balance at both kinds": (
        BALANCED & BALANCED.at("follow-up"),
        PLAIN_BALANCED | {"follow-up": PLAIN_BALANCED["treatment"]},
    ),
    "the first decision alone": (BOX & cs.OddsRatio(1).where("t > 0"), {("treatment", 0): [odds_ratio(1.5)]}),
    "the whole course": (BOX.at("overall"), {"overall": [odds_ratio(1.5)]}),
    "each period and the whole course": (BOX & BOX.at("overall"), PLAIN_BOX | {"overall": [odds_ratio(1.5)]}),
    "a risk ratio": (cs.RiskRatio(1.2), {"treatment": [plain_panel.risk_ratio(1.2)]}),
    "a ball on the product": (
        cs.VarianceRatio(0.1).at("overall"),
        {"overall": [plain_stages.of_own_weights(plain.variance_ratio(0.1))]},
    ),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("design", [COHORT, RISK], ids=["final outcome", "risk"])
def test_other_sets_and_scopes(design, name):
    model, sets = PAIRS[name]
    assert ends(design.study().bounds(model)) == pytest.approx(design.bounds(sets), abs=1e-5)


@pytest.mark.parametrize("solver", ["HIGHS", "CLARABEL", "SCS"])
def test_named_solvers_agree(solver):
    bounds = RISK.study().bounds(BALANCED, solver=solver)
    assert solver.casefold() in bounds.solver.casefold()
    assert ends(bounds) == pytest.approx(ends(RISK.study().bounds(BALANCED)), abs=1e-5)


def test_a_users_set_reads_each_periods_rows():
    @cs.constraint
    def balanced(w, arm):
        totals = arm.design().T * arm.sample_weights
        return [totals @ w == totals @ arm.nominal]

    study = RISK.study()
    assert ends(study.bounds(cs.OddsRatio(2) & balanced)) == pytest.approx(ends(study.bounds(BALANCED)), abs=1e-5)


@pytest.mark.parametrize("design", [Design(FINAL), COHORT.but(survey="survey")], ids=["complete", "loss and survey"])
def test_quantile_balancing_follows_the_recursion(design):
    expected = sum(np.sort(arm.coefficient * plain_panel.quantile_balancing_bounds(arm, 1.5)) for arm in design.arms)
    assert ends(design.study().bounds(cs.QuantileBalancing(1.5))) == pytest.approx(expected, abs=1e-5)


def test_quantile_balancing_is_as_sharp_as_balancing_every_history():
    study = Design(plain_panel.simulate(6, n=500, periods=2)).study(covariates="C(t) * high * lag(high) * lag(a)")
    every_history = BOX & cs.EstimatingEquations(target="nominal")
    assert ends(study.bounds(cs.QuantileBalancing(1.5))) == pytest.approx(ends(study.bounds(every_history)), abs=2e-3)


def test_a_median_of_the_final_outcome():
    design = COHORT.but(rules={1: 1.0}, statistic=cs.Quantile(0.5))
    expected = design.bounds(PLAIN_BOX, partial(plain_stages.extreme_quantiles, q=0.5))
    assert ends(design.study().bounds(BOX)) == pytest.approx(expected)


def test_ratios_combine_the_arms_bounds():
    always, never = [plain_stages.extreme_means(arm, plain_panel.in_each_period(arm, PLAIN_BOX)) for arm in RISK.arms]
    assert ends(RISK.study(effect="ratio").bounds(BOX)) == pytest.approx(always / never[::-1], rel=1e-5)
    odds_ratios = (always / (1 - always)) / (never / (1 - never))[::-1]
    assert ends(RISK.study(effect="odds_ratio").bounds(BOX)) == pytest.approx(odds_ratios, rel=1e-5)


@pytest.mark.parametrize(
    ("design", "model", "sets", "cluster"),
    [
        (DESIGNS["dynamic rule"], BOX, PLAIN_BOX, None),
        (DESIGNS["survey weights"], BOX, PLAIN_BOX, "site"),
        (COHORT, BALANCED, PLAIN_BALANCED, None),
    ],
    ids=["people", "clusters", "balance"],
)
def test_a_resample_draws_whole_people_and_refits(design, model, sets, cluster):
    bounds = design.study(cluster=cluster).bounds(model, n_boot=2, seed=7, interval="percentile")
    resampled = design.but(table=plain_panel.resample(design.table, 7, 1, cluster or "id"))
    assert ends(bounds.replicates.iloc[1]) == pytest.approx(resampled.bounds(sets), abs=1e-5)


def test_the_extreme_weights_reach_the_bounds():
    study = COHORT.study()
    bounds = study.bounds(BALANCED)
    weights = bounds.weights.dropna()
    for side in ("lower", "upper"):
        products = weights["overall_" + side]
        means = (products * weights["outcome"]).groupby(weights["level"]).sum() / products.groupby(
            weights["level"]
        ).sum()
        assert means[1] - means[0] == pytest.approx(getattr(bounds, side))
        assert BALANCED.contains(study, bounds.weights, side=side)
        assert not BOX.contains(study, bounds.weights, side=side)


class TestATreatmentThatIsNeverStopped:
    design = DESIGNS["never stopped"]

    def test_no_set_moves_the_weights_after_the_start(self):
        bounds = self.design.study().bounds(cs.RiskRatio(1.3))
        assert ends(bounds) == pytest.approx(self.design.bounds({"treatment": [plain_panel.risk_ratio(1.3)]}), abs=1e-5)
        always = bounds.weights.dropna().query("level == 1")
        assert (always[["treatment_lower (t = 1)", "treatment_upper (t = 2)"]] == 1).all(axis=None)
        n_settled = self.design.rows()["a_before"].sum()
        assert f"In {n_settled} rows the history settles the treatment" in text_of(bounds)

    def test_given_propensities_of_one_settle_it_too(self):
        design = self.design.but(given="chance")
        expected = design.bounds({"treatment": [plain_panel.risk_ratio(1.3)]})
        assert ends(design.study().bounds(cs.RiskRatio(1.3))) == pytest.approx(expected, abs=1e-5)

    def test_survey_weights_do_not_hide_that_it_is_settled(self):
        design = self.design.but(survey="survey")
        assert design.study().estimate == pytest.approx(design.estimate(), abs=1e-9)


class TestOnePeriod:
    table = plain_panel.simulate(5, n=300, periods=1, loss=0.15)

    def study(self, panel):
        return cs.Study(self.table, outcome="y", treatment="a", covariates="x + v", censoring="x", panel=panel)

    @pytest.mark.parametrize(
        "model",
        [
            BOX & BOX.at("follow-up"),
            cs.QuantileBalancing(2),
            cs.OddsRatio(3) & cs.EstimatingEquations(),
            cs.VarianceRatio(0.2),
        ],
        ids=repr,
    )
    def test_it_is_the_plain_study(self, model):
        options = {"n_boot": 4, "seed": 0, "interval": "percentile"}
        expected = self.study(panel=None).bounds(model, **options)
        bounds = self.study(panel=("id", "t")).bounds(model, **options)
        assert ends(bounds) == pytest.approx(ends(expected), abs=1e-6)
        assert np.allclose(bounds.replicates[["lower", "upper"]], expected.replicates[["lower", "upper"]], atol=1e-6)

    def test_its_default_interval_is_close(self):
        """A panel draws the added observation from the arm's own people, and a plain study from the population."""
        expected = self.study(panel=None).bounds(cs.OddsRatio(2), n_boot=2000, seed=0)
        bounds = self.study(panel=("id", "t")).bounds(cs.OddsRatio(2), n_boot=2000, seed=0)
        width = expected.ci_upper - expected.ci_lower
        assert bounds.ci_lower == pytest.approx(expected.ci_lower, abs=0.03 * width)
        assert bounds.ci_upper == pytest.approx(expected.ci_upper, abs=0.03 * width)
        assert bounds.ci_lower < bounds.percentile_lower


def test_a_treatment_that_never_changes_is_the_plain_study():
    table = FINAL.assign(a=FINAL.groupby("id")["a"].transform("first"))
    people = table.groupby("id").agg({"x": "first", "a": "first", "y": "last"})
    expected = cs.Study(people, outcome="y", treatment="a", covariates="x").bounds(cs.RiskRatio(1.3))
    study = Design(table).study(covariates="x + I(t > 0) + lag(a)", censoring=None)
    assert ends(study.bounds(cs.RiskRatio(1.3))) == pytest.approx(ends(expected))


def test_a_target_reweights_the_first_rows():
    first_rows = LOSSY.query("t == 0")
    target = first_rows.query("v == 1 or id % 2 == 0")
    odds = first_rows["v"].map(target["v"].value_counts() / first_rows["v"].value_counts()).set_axis(first_rows["id"])
    arms = [
        plain_panel.arm(
            COHORT.rows().assign(mass=LOSSY["id"].map(odds)), level, lambda last: last["y"], coefficient=sign
        )
        for level, sign in COHORT.rules.items()
    ]
    assert COHORT.study(among=cs.Target(target, "v")).estimate == pytest.approx(plain_stages.estimate(arms))


@pytest.mark.parametrize(
    ("outcome", "roles"),
    [("score", {"outcome": "score"}), ("event", {"outcome": "stop", "event": "event", "statistic": cs.Risk(3)})],
)
def test_the_simulated_truth_lies_in_the_sharp_bounds(outcome, roles):
    sample = cs.datasets.simulate_panel(3000, 3, gamma=1.5, outcome=outcome, seed=0)
    terms = {"covariates": "age + unwell + lag(treated)", "censoring": "unwell"}
    study = cs.Study(sample.data, **roles, **terms, treatment="treated", panel=("person", "period"))
    box = study.bounds(BOX)
    sharp = study.bounds(cs.QuantileBalancing(1.5))
    assert box.lower < sharp.lower < sample.truth < sharp.upper < box.upper
