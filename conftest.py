"""Names that the examples in docstrings and docs take for granted, and what holds for every test."""

import sys

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import cvxsens as cs
from cvxsens.solve.solvers import SolverChoice, installed

matplotlib.use("Agg")

NHEFS_COVARIATES = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + smokeyrs"
    " + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)


@pytest.fixture(scope="session")
def study():
    """Quitting smoking and weight gain in NHEFS, with the covariates of Hernán and Robins."""
    return cs.Study(
        cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", covariates=NHEFS_COVARIATES, missing="drop"
    )


@pytest.fixture(autouse=True, scope="session")
def example_names(doctest_namespace, study):
    doctest_namespace.update(cs=cs, cp=cp, np=np, study=study)


@pytest.fixture(autouse=True)
def no_figure_outlives_its_test():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def naming_ecos_skips_where_it_is_absent(monkeypatch):
    """ECOS is not a requirement on the platforms for which it has no wheel."""
    choose = SolverChoice.of

    def choose_or_skip(name, options):
        if str(name).upper() == "ECOS":
            pytest.skip("ECOS is not installed.")
        return choose(name, options)

    if "ECOS" not in installed():
        monkeypatch.setattr(SolverChoice, "of", choose_or_skip)
