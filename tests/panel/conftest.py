import warnings

import pytest

import cvxsens as cs


@pytest.fixture(autouse=True)
def small_panels_may_have_few_followers():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.OverlapWarning)
        yield
