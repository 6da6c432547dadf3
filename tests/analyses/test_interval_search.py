"""The search that solves only the resamples in a tail has the root of the search that solves them all."""

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import study_of
from scipy import optimize

import cvxsens as cs
from cvxsens.analyses import interval_search
from cvxsens.intervals.bootstrap import Bootstrap

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")
TABLE = plain.simulate(1, 150)
STUDY = study_of(TABLE)
SAME = {"n_boot": 200, "seed": 1}


@pytest.fixture
def sizes(monkeypatch):
    """The number of resamples in each interval that is computed."""
    counts = []
    honest = Bootstrap.intervals

    def intervals(self, *arguments):
        found = honest(self, *arguments)
        counts.append(len(found[0].status))
        return found

    monkeypatch.setattr(Bootstrap, "intervals", intervals)
    return counts


def root_of_full_intervals(study, family, limit, target, bracket):
    return optimize.brentq(lambda value: getattr(study.bounds(family(value), **SAME), limit) - target, *bracket)


@pytest.mark.parametrize(("sign", "limit"), [(1, "ci_lower"), (-1, "ci_upper")])
def test_two_full_intervals_are_enough(sign, limit, sizes):
    study = study_of(TABLE.assign(y=sign * TABLE["y"]))
    found = study.sensitivity_value(cs.OddsRatio, **SAME)
    assert sizes.count(200) == 2
    assert sum(sizes) < 3 * 200
    assert found.n_feasible == 200
    assert found.value == pytest.approx(root_of_full_intervals(study, cs.OddsRatio, limit, 0, (1, 5)), rel=2e-6)


@pytest.mark.parametrize("listed", [np.arange(20), np.arange(0, 200, 3)])
def test_a_shortlist_that_misses_the_tail_is_found_out(listed, monkeypatch):
    expected = root_of_full_intervals(STUDY, cs.OddsRatio, "ci_lower", 0, (1, 5))
    honest = interval_search.Shortlist
    monkeypatch.setattr(interval_search, "Shortlist", lambda full, numbers: honest(full, listed))
    assert STUDY.sensitivity_value(cs.OddsRatio, **SAME).value == pytest.approx(expected, rel=2e-6)


def test_a_margin_is_reached_by_the_nearer_limit():
    null = STUDY.estimate - 0.4
    expected = root_of_full_intervals(STUDY, cs.OddsRatio, "ci_upper", null + 1.5, (1, 5))
    assert STUDY.bounds(cs.OddsRatio(expected), **SAME).ci_lower > null - 1.5
    assert STUDY.sensitivity_value(cs.OddsRatio, null=null, margin=1.5, **SAME).value == pytest.approx(expected)


def test_a_family_that_is_not_nested_gets_its_first_crossing():
    """The first hump takes the interval to the null, but not the bounds."""
    odds_ratio = STUDY.sensitivity_value(cs.OddsRatio, **SAME)
    height = (odds_ratio.value + odds_ratio.point_value) / 2

    def family(value):
        return cs.OddsRatio(np.interp(value, [1, 2, 3, 5, 9], [1, height, 1, 1, 9]))

    found = STUDY.sensitivity_value(family, bracket=(1, 9), **SAME)
    assert found.point_value > 5
    assert found.value == pytest.approx(1 + (odds_ratio.value - 1) / (height - 1), rel=1e-5)


def test_the_scan_for_quantile_balancing_needs_no_full_intervals(sizes):
    same = {"n_boot": 60, "seed": 1}
    found = STUDY.sensitivity_value(cs.QuantileBalancing, null=0.6, **same)
    assert sizes.count(60) <= 3
    assert STUDY.bounds(cs.QuantileBalancing(found.value), **same).ci_lower == pytest.approx(0.6, abs=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_a_limit_that_moves_in_steps_is_found_where_it_first_reaches_the_null(seed, monkeypatch):
    study = study_of(TABLE.assign(y=(TABLE["y"] / 1.5).round()), statistic=cs.Quantile(0.6))
    same = {"n_boot": 100, "seed": seed, "null": -1}
    found = study.sensitivity_value(cs.OddsRatio, **same).value
    monkeypatch.setattr(interval_search, "_MOST_SHORTLISTS", 0)
    assert 1 < found == pytest.approx(study.sensitivity_value(cs.OddsRatio, **same).value, rel=1e-5)


def test_the_drift_correction_has_every_resample(sizes):
    def family(budget):
        return cs.constraint(lambda w, arm: [cp.sum(cp.abs(w - arm.nominal)) <= budget * w.size]) & cs.OddsRatio(9)

    study = study_of(TABLE, "mean")
    null = study.bounds(family(0.05)).lower - 0.01
    found = study.sensitivity_value(family, null=null, bracket=(0.05, 2), n_boot=30, seed=0)
    assert "the drift correction" in found.corrections
    assert set(sizes) - {0} == {30}
