"""A result does not depend on how its resamples are shared out, and everything that they need can travel."""

import copy
import gc
import os
import pickle
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import threadpoolctl
from joblib.externals.loky import get_reusable_executor
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from small_study import ROLES, assert_identical, ends, simulate, study_of

import cvxsens as cs
from cvxsens.intervals.options import Options
from cvxsens.intervals.threads import one_blas_thread
from cvxsens.intervals.workers import run_each

TABLE = simulate(100)
STUDY = study_of(TABLE, estimand="att")
BOX = cs.OddsRatio(2)

NOTEBOOK_CELL = """
import cvxsens as cs

GAMMA = 2.0

def squared(values):
    return values**2

class FromANotebook(cs.Box):
    def limits(self, arm):
        return arm.nominal / GAMMA, arm.nominal * GAMMA

model = FromANotebook() & cs.EstimatingEquations("squared(age)", tolerance=0.1)
"""


@pytest.fixture(scope="module", autouse=True)
def _stop_the_workers():
    yield
    get_reusable_executor(reuse=True).shutdown()


def notebook_names():
    """Names as a notebook defines them: in a __main__ that no other process can import."""
    names = {"__name__": "__main__"}
    exec(NOTEBOOK_CELL, names)
    return names


def with_a_parameter(value):
    radius = cp.Parameter(nonneg=True, value=value)
    return radius, cs.constraint(lambda w, arm: [cp.norm(w - arm.nominal) <= radius])


def assert_same_with_two_jobs(study, model, n_boot=3, **options):
    serial, parallel = (study.bounds(model, n_boot=n_boot, seed=1, n_jobs=jobs, **options) for jobs in (1, 2))
    assert_identical(serial, parallel)
    return parallel


def test_two_jobs_use_other_processes(tmp_path):
    @cs.constraint
    def signs_in(w, arm):
        (tmp_path / str(os.getpid())).touch()
        return []

    STUDY.bounds(BOX & signs_in, n_boot=130, seed=0, n_jobs=2)
    assert {path.name for path in tmp_path.iterdir()} > {str(os.getpid())}


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize(
    ("model", "n_boot", "solver"),
    [
        (BOX, 300, None),
        (cs.QuantileBalancing(2), 260, None),
        (BOX & cs.Lipschitz(0.3), 3, None),
        (cs.Divergence("chi2", 0.1), 3, None),
        (BOX, 3, "HIGHS"),
        (cs.constraint(lambda w, arm: [w >= arm.nominal / 2, w <= arm.nominal + arm.data["smoker"].values]), 3, "ECOS"),
    ],
    ids=["scan", "simplex", "cutting", "conic", "named solver", "lambda"],
)
def test_every_method(model, n_boot, solver, backend):
    with joblib.parallel_config(backend=backend):
        assert_same_with_two_jobs(STUDY, model, n_boot, solver=solver)


def blas_threads():
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")


def blas_threads_under_a_limit(limit):
    with threadpoolctl.threadpool_limits(limit):
        return blas_threads()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_resamples_use_one_blas_thread_whatever_the_caller_uses(n_jobs):
    # The limit of 2 makes the test bite on a machine whose default is one thread.
    with threadpoolctl.threadpool_limits(2), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        assert list(run_each(lambda _: blas_threads(), range(4), [], Options.of(n_jobs=n_jobs), "")) == [1] * 4
        assert blas_threads() == before


def test_a_bootstrap_leaves_other_threads_free_to_set_the_limit():
    expected = [blas_threads_under_a_limit(limit) for limit in (1, 2)]
    STUDY.bounds(BOX, n_boot=2)
    with ThreadPoolExecutor(1) as pool:
        assert list(pool.map(blas_threads_under_a_limit, (1, 2))) == expected


def test_the_limit_lasts_until_the_last_of_two_overlapping_runs_ends():
    before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(blas_threads).result() == 1
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before


def test_a_class_and_a_function_from_a_notebook():
    names = notebook_names()
    before = assert_same_with_two_jobs(STUDY, names["model"])
    names["GAMMA"] = 3.0
    assert assert_same_with_two_jobs(STUDY, names["model"]).ci_lower < before.ci_lower


def test_workers_see_a_parameter_change():
    radius, model = with_a_parameter(0.5)
    before = STUDY.bounds(model, n_boot=3, seed=1, n_jobs=2)
    radius.value = 1.0
    assert assert_same_with_two_jobs(STUDY, model).ci_lower < before.ci_lower


def test_arrays_over_a_megabyte():
    table = simulate(20_000)
    scratch = np.ones(200_000)

    class WritesToItsArrays(cs.Box):
        def limits(self, arm):
            scratch[0] = 2.0
            upper = arm.nominal
            upper *= scratch[0]
            return arm.nominal / 2, upper

    assert scratch.nbytes > 2**20
    study = study_of(table, estimand="att")
    assert_same_with_two_jobs(study, BOX & cs.EstimatingEquations("age", tolerance=0.01), n_boot=14)
    assert_same_with_two_jobs(study, WritesToItsArrays())


def test_unseeded_learners():
    random_tree = make_pipeline(StandardScaler(), DecisionTreeClassifier(splitter="random", max_depth=2))

    def run(n_jobs):
        study = study_of(
            TABLE,
            weights=cs.Propensity(random_tree, folds=2, clip=0.2),
            outcome_model=DecisionTreeRegressor(max_features=1, max_depth=2),
            estimand="att",
        )
        return study.bounds(BOX, n_boot=4, seed=3, n_jobs=n_jobs)

    first = run(1)
    assert_identical(first, run(1))
    assert_identical(first, run(2))
    with joblib.parallel_config(backend="threading"):
        assert_identical(first, run(2))


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_get_the_settings_of_scikit_learn(backend):
    # The second step finds its column only if the first one returns a frame.
    by_name = ColumnTransformer([("kept", "passthrough", ["pca0"])])
    learner = make_pipeline(PCA(2), by_name, LogisticRegression())
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config(backend=backend):
        study = study_of(TABLE, weights=cs.Propensity(learner, folds=2), estimand="att")
        assert assert_same_with_two_jobs(study, BOX).n_failed == 0


def test_the_multiprocessing_backend_does_not_fork():
    """A forked worker inherits the caller's locks, such as a solver's, without the threads that would release them."""

    def inherited(_):
        return hasattr(threading, "set_by_the_caller")

    with pytest.MonkeyPatch.context() as patch, joblib.parallel_config(backend="multiprocessing"):
        patch.setattr(threading, "set_by_the_caller", True, raising=False)
        assert list(run_each(inherited, range(2), [], Options.of(n_jobs=2), "")) == [False, False]
        assert_same_with_two_jobs(STUDY, cs.Divergence("kl", 0.1), solver="CLARABEL")


def test_a_lambda_for_the_quantiles():
    model = cs.QuantileBalancing(2, quantiles=lambda level: QuantileRegressor(quantile=level, alpha=0))
    assert_same_with_two_jobs(STUDY, model)


def test_clusters_and_sample_weights():
    table = TABLE.assign(family=np.arange(100) // 3, survey=1 + TABLE["age"] / 50)
    assert_same_with_two_jobs(study_of(table, cluster="family", sample_weights="survey"), BOX, n_boot=300)


def test_a_sweep_and_a_sensitivity_value():
    serial, parallel = (STUDY.sweep(cs.OddsRatio, [1, 2], n_boot=300, seed=0, n_jobs=jobs) for jobs in (1, 2))
    assert_identical(serial, parallel)
    values = [STUDY.sensitivity_value(cs.OddsRatio, n_boot=300, seed=0, n_jobs=jobs).value for jobs in (1, 2)]
    assert values[0] == values[1] > 1


def test_failures_in_workers_are_counted_alike():
    class NeedsOneRow(cs.Box):
        def limits(self, arm):
            arm.data.loc[TABLE["z"].idxmin()]
            return arm.nominal / 2, arm.nominal * 2

    with pytest.warns(cs.BootstrapWarning, match="KeyError"):
        assert assert_same_with_two_jobs(STUDY, NeedsOneRow(), n_boot=12).n_failed > 0


def test_a_set_that_cannot_travel_says_so():
    lock = threading.Lock()
    with pytest.raises(cs.ModelError, match=r"cannot be sent to other processes.*n_jobs=1"):
        STUDY.bounds(BOX & cs.constraint(lambda w, arm: [w >= lock.locked()]), n_boot=130, n_jobs=2)


def test_one_study_serves_several_threads():
    models = [BOX, cs.QuantileBalancing(2), cs.Divergence("chi2", 0.1), BOX & cs.EstimatingEquations("age")]
    shared = study_of(TABLE, estimand="att")
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda model: shared.bounds(model, n_boot=1, seed=0), models))
    for model, bounds in zip(models, together, strict=True):
        assert_identical(bounds, STUDY.bounds(model, n_boot=1, seed=0))


def test_a_drawn_seed_repeats_the_run():
    first = STUDY.bounds(BOX, n_boot=10)
    assert_identical(first, STUDY.bounds(BOX, n_boot=10, seed=first.seed))


@pytest.mark.parametrize(
    "model",
    [
        BOX.on(0) & cs.RiskRatio(2) & cs.Positivity(0.01),
        cs.QuantileBalancing(2, "bs(age, df=4)"),
        BOX & cs.Lipschitz(0.5, metric=lambda first, second: np.abs(first - second).sum(), on="age"),
        cs.VarianceRatio(0.1),
        cs.Divergence("tv", 0.1),
        with_a_parameter(0.5)[1],
    ],
    ids=lambda model: repr(model)[:20],
)
def test_sets_pickle(model):
    restored = pickle.loads(pickle.dumps(model))
    assert repr(restored) == repr(model)
    assert ends(STUDY.bounds(restored)) == ends(STUDY.bounds(model))


@pytest.mark.parametrize("clone", [lambda study: pickle.loads(pickle.dumps(study)), copy.deepcopy])
def test_studies_pickle_before_and_after_use(clone):
    def cubed(values):
        return values**3

    study = cs.Study(TABLE, **ROLES | {"covariates": "cr(age, df=3) + cubed(score) + C(region, Sum)"})
    model = cs.QuantileBalancing(2, "cubed(score)") & cs.constraint(lambda w, arm: [w <= arm.data["age"].values])
    fresh, expected = clone(study), ends(study.bounds(model))
    assert ends(fresh.bounds(model)) == ends(clone(study).bounds(model)) == expected


def test_results_and_errors_pickle():
    results = [
        STUDY.bounds(with_a_parameter(0.5)[1], n_boot=2, seed=0),
        STUDY.sweep(lambda gamma: cs.OddsRatio(gamma), [1, 2]),
        STUDY.sensitivity_value(lambda gamma: cs.OddsRatio(gamma)),
        STUDY.amplify(2),
        STUDY.calibrate(),
    ]
    for result in results:
        restored = pickle.loads(pickle.dumps(result))
        assert restored.summary() == result.summary()
        pd.testing.assert_frame_equal(restored.to_frame(), result.to_frame())
    with pytest.raises(cs.InfeasibleError) as raised:
        STUDY.bounds(cs.OddsRatio(1) & cs.EstimatingEquations())
    restored = pickle.loads(pickle.dumps(raised.value))
    assert (str(restored), vars(restored)) == (str(raised.value), vars(raised.value))


def test_memory_does_not_grow_with_the_resamples():
    study = study_of(simulate(2_000))

    def peak(n_boot):
        gc.collect()
        tracemalloc.start()
        try:
            study.bounds(BOX, n_boot=n_boot, seed=0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    study.bounds(BOX, n_boot=1, seed=0)
    # The counts of one resample alone take 16,000 bytes.
    assert (peak(750) - peak(250)) / 500 < 1_000


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_progress_bar_counts_resamples_on_stderr(capsys, n_jobs):
    shown = STUDY.bounds(BOX, n_boot=300, seed=0, n_jobs=n_jobs, progress=True)
    printed = capsys.readouterr()
    assert "Resamples" in printed.err
    assert "/300" in printed.err
    assert not printed.out
    assert_identical(shown, STUDY.bounds(BOX, n_boot=300, seed=0))


@pytest.mark.parametrize("progress", [None, False])
def test_nothing_is_printed_off_a_terminal(capfd, progress):
    STUDY.bounds(cs.QuantileBalancing(2), n_boot=20, seed=0, progress=progress)
    assert capfd.readouterr() == ("", "")


def test_numpy_is_left_as_it_was_found():
    before = np.getbufsize(), np.geterr()
    STUDY.bounds(BOX, n_boot=20, seed=0)
    assert (np.getbufsize(), np.geterr()) == before


def test_a_killed_worker_is_an_error_of_one_line():
    caller = os.getpid()

    class EndsItsWorker(cs.Box):
        def limits(self, arm):
            if os.getpid() != caller:
                os.kill(os.getpid(), signal.SIGTERM)
            return arm.nominal / 2, arm.nominal * 2

    with pytest.raises(cs.CvxsensError, match=r"\AA worker process was killed.*n_jobs.*\Z"):
        STUDY.sweep(lambda _: EndsItsWorker(), [1, 2], n_boot=130, seed=0, n_jobs=2)
