"""The bootstrap on a real Dask cluster of separate processes on this computer."""

import gc
import os
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from small_study import assert_identical, simulate, study_of

import cvxsens as cs

distributed = pytest.importorskip("distributed")

TABLE = simulate(100)
STUDY = study_of(TABLE, estimand="att")
# Without this the scheduler takes the fixed port 8787 for its status pages.
NO_STATUS_PAGES = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=NO_STATUS_PAGES,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        # The memory manager drops spare copies every two seconds, which would make the traffic depend on the clock.
        client.amm.stop()
        yield client


def on_cluster(analysis, *args, **options):
    with joblib.parallel_config(backend="dask"):
        return analysis(*args, **options)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The cluster never reached the state that was waited for.")
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("model", "n_boot"),
    [
        (cs.OddsRatio(2), 600),
        (cs.constraint(lambda w, arm: [w >= arm.nominal / 2, w <= 2 * arm.nominal]), 6),
    ],
    ids=["scan", "lambda"],
)
def test_a_cluster_gives_the_serial_result(client, model, n_boot):
    options = {"n_boot": n_boot, "seed": 0}
    assert_identical(on_cluster(STUDY.bounds, model, **options), STUDY.bounds(model, **options))


def test_a_cluster_with_one_thread():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": NO_STATUS_PAGES}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, protocol="tcp", **local):
        shared_out = on_cluster(STUDY.bounds, cs.OddsRatio(2), n_boot=300, seed=0)
    assert_identical(shared_out, STUDY.bounds(cs.OddsRatio(2), n_boot=300, seed=0))


def test_each_worker_receives_the_table_once(client, tmp_path):
    arrivals = tmp_path / "arrivals"

    def arrive():
        with open(arrivals, "a") as log:
            print(os.getpid(), file=log)

    class Stowaway:
        def __reduce__(self):
            return arrive, ()

    def bytes_received(dask_worker):
        return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)

    # A search sends several rounds of many tasks. The ballast makes one copy of the table stand out in the traffic.
    table = TABLE.assign(ballast=[os.urandom(20_000) for _ in range(100)], stowaway=[Stowaway(), *[None] * 99])
    study, options = study_of(table, estimand="att"), {"n_boot": 600, "seed": 0}
    before = client.run(bytes_received)
    found = on_cluster(study.sensitivity_value, cs.OddsRatio, **options)
    assert found.value == STUDY.sensitivity_value(cs.OddsRatio, **options).value
    assert Counter(map(int, arrivals.read_text().split())) == dict.fromkeys(client.run(os.getpid).values(), 1)
    received = [total - before[worker] for worker, total in client.run(bytes_received).items()]
    assert max(received) < 3_000_000
    gc.collect()
    wait_until(lambda: not any(str(key).startswith("cvxsens") for key in client.who_has()))


def test_a_run_outlives_a_worker_that_is_ended_part_way(client, tmp_path):
    parent, gate = os.getpid(), tmp_path / "gate"

    class WaitsAtTheGate(cs.Box):
        def limits(self, arm):
            if os.getpid() != parent:
                calls = tmp_path / str(os.getpid())
                with calls.open("a") as log:
                    log.write(".")
                while calls.stat().st_size > 4 and not gate.exists():
                    time.sleep(0.01)
            return arm.nominal / 2, arm.nominal * 2

    def waiting(process):
        calls = tmp_path / str(process.pid)
        return calls.exists() and calls.stat().st_size > 4

    def end_one_worker():
        processes = [nanny.process.process for nanny in client.cluster.workers.values()]
        try:
            wait_until(lambda: any(map(waiting, processes)))
            victim = next(filter(waiting, processes))
            os.kill(victim.pid, signal.SIGTERM)
            wait_until(lambda: not victim.is_alive())
        finally:
            gate.touch()

    with ThreadPoolExecutor(1) as pool:
        ending = pool.submit(end_one_worker)
        survived = on_cluster(STUDY.bounds, WaitsAtTheGate(), n_boot=24, seed=0)
        ending.result()
    assert survived.n_feasible == 24
    assert_identical(survived, STUDY.bounds(WaitsAtTheGate(), n_boot=24, seed=0))


def test_a_task_that_ends_every_worker_is_an_error_of_one_line(client, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    parent = os.getpid()

    class EndsItsWorker(cs.Box):
        def limits(self, arm):
            if os.getpid() != parent:
                os.kill(os.getpid(), signal.SIGTERM)
            return arm.nominal / 2, arm.nominal * 2

    with pytest.raises(cs.CvxsensError, match=r"\AA worker process was killed.*\Z"):
        on_cluster(STUDY.bounds, EndsItsWorker(), n_boot=2, seed=0)
