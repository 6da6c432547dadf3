"""The public base classes, and the dual values of sets that users write."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ends, study_of
from small_study import SECOND_SOLVER

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(3, 60)


@dataclass(frozen=True)
class WiderWhenFlagged(cs.Box):
    below: float = 0.0
    above: float = 0.0

    def limits(self, arm):
        gamma = np.where(arm.data["flag"] == 1, 3.0, 1.5)
        return arm.nominal / gamma - self.below, arm.nominal * gamma + self.above


@dataclass(frozen=True)
class NearTotals(cs.Linear):
    slack: float = 0.02
    shift: float = 0.0

    def rows(self, arm):
        terms = arm.data[["x1", "x2"]]
        totals = (arm.sample_weights * arm.nominal) @ terms.to_numpy() + [0, self.shift * arm.size]
        slack = np.array([self.slack * arm.size, 0])
        return cs.Rows(terms, totals - slack, totals + slack)


@dataclass(frozen=True)
class LimitedRange(cs.Lazy):
    most: float = 0.8

    def all_rows(self, arm):
        ratios = np.diag(1 / arm.nominal)
        return (ratios[:, None] - ratios).reshape(-1, len(arm)), self.most

    def violated(self, w, arm):
        rows, most = self.all_rows(arm)
        worst = np.argsort(rows @ w)[-30:]
        return rows[worst[rows[worst] @ w > most]], most


@dataclass(frozen=True)
class TotalMoved(cs.Linear):
    shift: float

    def rows(self, arm):
        total = arm.sample_weights @ arm.nominal + self.shift * arm.size
        return cs.Rows(np.ones(len(arm)), [total], [total], ["Intercept"])


def plain_box(w, arm):
    lower, upper = WiderWhenFlagged().limits(arm)
    return [w >= lower, w <= upper]


def plain_totals(w, arm):
    gap = (arm.data[["x1", "x2"]].to_numpy().T * arm.sample_weights) @ (w - arm.nominal) / arm.size
    return [cp.abs(gap[0]) <= 0.02, gap[1] == 0]


def plain_range(w, arm):
    return [cp.max(w / arm.nominal) - cp.min(w / arm.nominal) <= 0.8]


@pytest.mark.parametrize("options", [{}, {"stabilized": False, "sample_weights": "survey"}], ids=str)
@pytest.mark.parametrize(
    ("model", "sets"),
    [
        (WiderWhenFlagged(), [plain_box]),
        (WiderWhenFlagged() & NearTotals(), [plain_box, plain_totals]),
        (WiderWhenFlagged() & NearTotals() & LimitedRange(), [plain_box, plain_totals, plain_range]),
    ],
    ids=["box", "linear", "lazy"],
)
def test_a_structure_equals_its_constraints(model, sets, options):
    study, expected = study_of(TABLE, "att", **options), plain.bounds(plain.arms(TABLE, "att", **options), *sets)
    for stated, solver in ((model, None), (model, SECOND_SOLVER), (cs.constraint(model.constraints), None)):
        assert ends(study.bounds(stated, solver=solver)) == pytest.approx(expected, abs=1e-6)


def test_a_set_may_differ_by_side_and_level():
    @cs.constraint
    def lopsided(w, arm):
        return cs.OddsRatio(3 if (arm.side, arm.level) == ("upper", 1) else 1.5).constraints(w, arm)

    study = study_of(TABLE)
    expected = study.bounds(cs.OddsRatio(1.5)).arms
    expected.loc[1, "upper"] = study.bounds(cs.OddsRatio(3)).arms.loc[1, "upper"]
    assert ends(study.bounds(lopsided).arms) == pytest.approx(ends(expected), abs=1e-6)


def test_what_the_arm_offers():
    seen = []
    study = study_of(TABLE, "att", sample_weights="survey")
    study.bounds(cs.constraint(lambda w, arm: seen.append(arm) or [w == arm.nominal]))
    arm, expected = seen[0], plain.arms(TABLE, "att", sample_weights="survey")[1]
    for name in ("level", "offset", "nominal", "outcome", "sample_weights", "size"):
        assert getattr(arm, name) == pytest.approx(getattr(expected, name)), name
    assert arm.design() == pytest.approx(expected.design)
    assert arm.target() == pytest.approx(expected.target)
    assert arm.data.index.equals(expected.data.index)


def ball(radius):
    return cs.constraint(lambda w, arm: [(cp.norm(w - arm.nominal) <= radius).set_label("radius")])


def squared_ball(limit):
    return cs.constraint(lambda w, arm: [(cp.sum_squares(w - arm.nominal) <= limit).set_label("limit")])


def shifted_total(shift):
    return cs.constraint(lambda w, arm: [(cp.sum(w) == arm.nominal.sum() + shift).set_label("total")])


FIXED_TOTAL = cs.EstimatingEquations([], target="nominal")
LOOSENED = [
    ("upper limits", lambda step: WiderWhenFlagged(above=step)),
    ("lower limits", lambda step: WiderWhenFlagged(below=step) & FIXED_TOTAL),
    ("x1", lambda step: WiderWhenFlagged() & NearTotals(slack=0.02 + step)),
    ("x2", lambda step: WiderWhenFlagged() & NearTotals(shift=step) & FIXED_TOTAL),
    ("x1", lambda step: cs.RiskRatio(2) & cs.EstimatingEquations("x1", tolerance=0.02 + step)),
    ("Intercept", lambda step: WiderWhenFlagged() & TotalMoved(step)),
    ("lazy rows", lambda step: WiderWhenFlagged() & LimitedRange(0.8 + step)),
    ("radius", lambda step: WiderWhenFlagged() & ball(1.5 + step)),
    ("limit", lambda step: WiderWhenFlagged() & squared_ball(2 + step)),
    ("total", lambda step: WiderWhenFlagged() & shifted_total(3 + step)),
]


@pytest.mark.parametrize(("term", "family"), LOOSENED, ids=[term for term, _ in LOOSENED])
@pytest.mark.parametrize(
    ("solver", "options"), [(None, {}), ("ECOS", {"stabilized": False, "sample_weights": "copies"})]
)
def test_a_dual_value_is_the_rate_at_which_the_bound_moves_outwards(term, family, solver, options):
    study, step = study_of(TABLE, "mean", **options), 1e-4
    duals = study.bounds(family(0), solver=solver).duals
    before, after = (ends(study.bounds(family(each), solver=solver)) for each in (-step, step))
    found = duals[duals["term"] == term].set_index("side").loc[["lower", "upper"], "dual"]
    assert found.to_numpy() == pytest.approx((after - before) / (2 * step) * [-1, 1], rel=5e-3, abs=1e-4)


@pytest.mark.parametrize("solver", [None, "ECOS"])
def test_binding_leaves_out_what_is_slack(solver):
    slack = cs.Positivity(0.001) & ball(1000) & cs.EstimatingEquations("x2", tolerance=5, target="nominal")
    binding = study_of(TABLE).bounds(cs.OddsRatio(2) & slack, solver=solver).binding()
    assert set(binding["term"]) == {"lower limits", "upper limits", "Intercept"}
    assert set(binding.loc[binding["term"] != "Intercept", "set"]) == {"OddsRatio(2)"}


def test_a_numpy_function_of_the_weights_is_pointed_to_cvxpys():
    with pytest.raises(cs.ModelError, match=r"cp\.sum\(w\)"):
        study_of(TABLE).bounds(cs.constraint(lambda w, arm: [np.sum(w) <= arm.size]))


def test_memory_that_runs_out_in_a_users_code_is_not_blamed_on_that_code():
    def exhausted(*_):
        raise MemoryError

    class Exhausted(cs.ConstraintSet):
        constraints = exhausted

    study = cs.Study(cs.datasets.nhefs(), outcome="age", treatment="qsmk", covariates=["sex"])
    with pytest.raises(MemoryError):
        study.sweep(exhausted, [1, 2], n_boot=0)
    with pytest.raises(MemoryError):
        study.bounds(Exhausted(), n_boot=0)
