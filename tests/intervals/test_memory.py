"""The collector does not see how large arrays are, so nothing that holds them may wait for it."""

import gc

import pytest

import cvxsens as cs
from cvxsens.arms.arm_data import ArmData
from cvxsens.nuisance.fits import Fits

TABLE = cs.datasets.simulate_survival(150, seed=0).data


@pytest.mark.filterwarnings("ignore:.*so nearly collinear")
@pytest.mark.parametrize(
    "model",
    [
        cs.OddsRatio(2),
        cs.QuantileBalancing(2) & cs.EstimatingEquations(target="nominal"),
        cs.VarianceRatio(0.1),
        cs.OddsRatio(2) & cs.Lipschitz(2),
        cs.constraint(lambda w, arm: [w <= 2 * arm.nominal, w >= 1]),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "analyse",
    [
        lambda study, model: study.bounds(model, n_boot=2, seed=0),
        lambda study, model: study.conditional_effects(model, "age", {"age": [40, 50, 60, 70]}, n_boot=2, seed=0),
    ],
    ids=["bounds", "band"],
)
def test_resamples_and_studies_are_freed_at_once(model, analyse):
    def held():
        return sum(type(each) in (ArmData, Fits) for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = held()
        analyse(cs.Study(TABLE, outcome="time", treatment="treated", covariates="age"), model)
        assert held() == before
    finally:
        gc.enable()
