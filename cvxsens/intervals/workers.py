"""Running blocks of a bootstrap through joblib or Dask, with what they share sent to each worker once."""

from __future__ import annotations

import contextlib
import functools
import pickle
import sys
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import joblib
import numpy as np
import threadpoolctl
from joblib.externals.loky.process_executor import TerminatedWorkerError
from tqdm import tqdm

from cvxsens.cvx.portable import Portable
from cvxsens.errors import CvxsensError, ModelError, argument, foreign_code
from cvxsens.intervals.options import Options

_WORKER_DIED = "A worker process was killed or crashed, most often because memory ran out. "

_opened: dict[str, tuple[str, Any]] = {}
_lock = threading.Lock()
_shared_limits: list[Any] = []


@functools.cache
def _thread_pools() -> Any:
    # Freeing one large array makes glibc keep memory of that size, so blocks stop faulting theirs in afresh.
    np.empty(30_000_000, np.uint8)
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The number of threads changes the order of sums, and so the last digits, which must not depend on ``n_jobs``.

    Some libraries have one limit for the process, which must last until the last thread leaves, and others have one for
    each thread. threadpoolctl lets no other thread change the first kind until a ``with`` block has ended.
    """
    with _lock:
        _shared_limits.append(_shared_limits[0] if _shared_limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        with _lock:
            limit = _shared_limits.pop()
            if not _shared_limits:
                with limit:  # Leaving it restores the number of threads.
                    pass


class WorkerPayload:
    """An object that workers need. It is pickled once, and each worker keeps the latest that it opened of each kind."""

    def __init__(self, kind: str, content: object) -> None:
        self._kind, self.content, self._token = kind, content, uuid.uuid4().hex
        self._packed: Any = None

    def packed(self, backend: Any) -> tuple[str, str, Any]:
        if self._packed is None:
            with foreign_code(
                lambda error: ModelError(
                    f"The {self._kind} cannot be sent to other processes: {error}. Keep open files, locks and "
                    "connections out of your sets and learners, or use " + argument("n_jobs", 1) + "."
                )
            ):
                data = pickle.dumps(Portable(self.content))
            # joblib passes a large array to local workers through one shared file.
            self._packed = np.frombuffer(data, np.uint8)
            if hasattr(backend, "client"):
                # joblib would scatter the array, and scattered data is lost with its worker. A task can be run again.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    self._packed = backend.client.submit(bytes, data, key=f"cvxsens-{self._kind}-{self._token}")
        return self._kind, self._token, self._packed


def _open(kind: str, token: str, data: Any) -> Any:
    with _lock:
        if _opened.get(kind, ("",))[0] != token:
            _opened[kind] = token, pickle.loads(data).value
        return _opened[kind][1]


def _configured(sklearn_config: dict[str, Any] | None) -> contextlib.AbstractContextManager[None]:
    """scikit-learn keeps its settings for each thread, so a worker must be given the caller's."""
    if sklearn_config is None:
        return contextlib.nullcontext()
    import sklearn

    return sklearn.config_context(**sklearn_config)


def _run(function: Callable[..., Any], item: Any, sklearn_config: dict[str, Any] | None, *payloads: Any) -> Any:
    with _configured(sklearn_config), one_blas_thread():
        return function(item, *[_open(*payloads[at : at + 3]) for at in range(0, len(payloads), 3)])


def run_each(
    function: Callable[..., Any],
    items: Sequence[Any],
    payloads: Sequence[WorkerPayload],
    options: Options,
    label: str,
    sizes: Sequence[int] | None = None,
) -> Generator[Any, None, None]:
    """``function(item, *contents)`` for each item, in order. Each moves a progress bar by its size, or else by 1.

    Unless it is asked for or refused, the bar appears on a long run that somebody is watching.
    """
    sizes, asked = sizes or [1] * len(items), options.progress
    watched = "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    hidden, results = not (watched if asked is None else asked), _results(function, items, payloads, options.n_jobs)
    bar = tqdm(total=sum(sizes), desc=label, unit="", disable=hidden, delay=0 if asked else 2, leave=False)
    with one_blas_thread(), contextlib.closing(results), bar:
        for result, size in zip(results, sizes, strict=True):
            bar.update(size)
            yield result


def _results(
    function: Callable[..., Any], items: Sequence[Any], payloads: Sequence[WorkerPayload], n_jobs: int
) -> Generator[Any, None, None]:
    backend, _ = joblib.parallel.get_active_backend()
    on_cluster = hasattr(backend, "client")
    if not on_cluster and (joblib.effective_n_jobs(n_jobs) == 1 or len(items) == 1):
        yield from (function(item, *(payload.content for payload in payloads)) for item in items)
        return
    packed = [part for payload in payloads for part in payload.packed(backend)]
    sklearn_config = sys.modules["sklearn"].get_config() if sys.modules.get("sklearn") else None
    tasks = [functools.partial(_run, function, item, sklearn_config) for item in items]
    if on_cluster:
        yield from _cluster_results(tasks, packed, backend)
    else:
        yield from _pool_results(tasks, packed, backend, n_jobs)


def _pool_results(
    tasks: Sequence[Callable[..., Any]], packed: Sequence[Any], backend: Any, n_jobs: int
) -> Generator[Any, None, None]:
    if isinstance(backend, joblib.parallel.MultiprocessingBackend):
        # Its forked workers wait for ever on threads that a solver started here, and it never notices a dead worker.
        backend = joblib.parallel.LokyBackend(nesting_level=backend.nesting_level)
    return_as = "generator" if backend.supports_return_generator else "list"
    pool = joblib.Parallel(n_jobs, backend=backend, return_as=return_as)
    try:
        yield from pool(joblib.delayed(task)(*packed) for task in tasks)
    except TerminatedWorkerError as error:
        raise CvxsensError(_WORKER_DIED + "Lower " + argument("n_jobs") + " to use less memory.") from error


def _cluster_results(
    tasks: Sequence[Callable[..., Any]], packed: Sequence[Any], backend: Any
) -> Generator[Any, None, None]:
    """The tasks go straight to Dask. joblib passes over a cluster of one thread, and hangs if Dask gives up a task."""
    from distributed import KilledWorker

    backend.effective_n_jobs(-1)  # This raises if no worker joins the cluster in the time that the user allowed.
    futures = deque(backend.client.submit(task, *packed, pure=False, **backend.submit_kwargs) for task in tasks)
    try:
        with backend.retrieval_context():
            while futures:
                yield futures.popleft().result()
    except KilledWorker as error:
        raise CvxsensError(_WORKER_DIED + "Give the cluster's workers more memory, or see their logs.") from error
    finally:
        futures.clear()  # Dask drops a task once nothing refers to it.
