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
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import joblib
import numpy as np
from joblib.externals.loky.process_executor import TerminatedWorkerError
from joblib.parallel import ParallelBackendBase
from tqdm import tqdm

from cvxsens.cvx.portable import Portable
from cvxsens.errors import CvxsensError, ModelError, argument, foreign_code
from cvxsens.intervals.options import Options
from cvxsens.intervals.threads import one_blas_thread

_WORKER_DIED = "A worker process was killed or crashed, most often because memory ran out. "

_Result = TypeVar("_Result")

_last_opened: dict[str, tuple[str, object]] = {}
"""In a worker, the token and the content of the latest payload of each kind."""
_lock = threading.Lock()


class WorkerPayload:
    """An object that workers need. It is pickled once, and each worker keeps the latest that it opened of each kind."""

    def __init__(self, kind: str, content: object) -> None:
        self.kind = kind
        self.content = content
        self.token = uuid.uuid4().hex
        self._packed: object = None

    def packed(self, backend: ParallelBackendBase) -> object:
        """Its pickle, in the form that the backend passes on without a copy for each task."""
        if self._packed is None:
            self._packed = self._pack(backend)
        return self._packed

    def _pack(self, backend: ParallelBackendBase) -> object:
        with foreign_code(self._cannot_be_sent):
            pickled = pickle.dumps(Portable(self.content))
        if not _is_cluster(backend):
            return np.frombuffer(pickled, np.uint8)  # joblib passes a large array to local workers through one file.
        # joblib would scatter the array, and scattered data is lost with its worker. A task can be run again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return backend.client.submit(bytes, pickled, key=f"cvxsens-{self.kind}-{self.token}")

    def _cannot_be_sent(self, error: BaseException) -> ModelError:
        return ModelError(
            f"The {self.kind} cannot be sent to other processes: {error}. Keep open files, locks and "
            "connections out of your sets and learners, or use " + argument("n_jobs", 1) + "."
        )


def run_each(
    function: Callable[..., _Result],
    items: Sequence[object],
    payloads: Sequence[WorkerPayload],
    options: Options,
    label: str,
    sizes: Sequence[int] | None = None,
) -> Generator[_Result, None, None]:
    """``function(item, *contents)`` for each item, in order. Each moves a progress bar by its size, or else by 1."""
    if sizes is None:
        sizes = [1] * len(items)
    results = _results(function, items, payloads, options.n_jobs)
    with one_blas_thread(), contextlib.closing(results), _progress_bar(sum(sizes), label, options.progress) as bar:
        for result, size in zip(results, sizes, strict=True):
            bar.update(size)
            yield result


def _progress_bar(total: int, label: str, is_wanted: bool | None) -> tqdm:
    """Unless it is asked for or refused, the bar appears on a long run that somebody is watching."""
    delay = 0 if is_wanted else 2
    if is_wanted is None:
        in_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
        is_wanted = in_terminal or "ipykernel" in sys.modules
    return tqdm(total=total, desc=label, unit="", disable=not is_wanted, delay=delay, leave=False)


def _is_cluster(backend: ParallelBackendBase) -> bool:
    return hasattr(backend, "client")


def _results(
    function: Callable[..., _Result], items: Sequence[object], payloads: Sequence[WorkerPayload], n_jobs: int
) -> Generator[_Result, None, None]:
    backend, _ = joblib.parallel.get_active_backend()
    if not _is_cluster(backend) and (joblib.effective_n_jobs(n_jobs) == 1 or len(items) == 1):
        contents = [payload.content for payload in payloads]
        for item in items:
            yield function(item, *contents)
        return

    names = [(payload.kind, payload.token) for payload in payloads]
    sklearn = sys.modules.get("sklearn")
    sklearn_config = sklearn.get_config() if sklearn else None
    tasks = [functools.partial(_run_in_worker, function, item, names, sklearn_config) for item in items]
    packed = [payload.packed(backend) for payload in payloads]
    if _is_cluster(backend):
        yield from _cluster_results(tasks, packed, backend)
    else:
        yield from _pool_results(tasks, packed, backend, n_jobs)


def _run_in_worker(
    function: Callable[..., _Result],
    item: object,
    names: Sequence[tuple[str, str]],
    sklearn_config: dict[str, object] | None,
    *pickles: bytes,
) -> _Result:
    with _configured(sklearn_config), one_blas_thread():
        contents = [_opened(kind, token, pickled) for (kind, token), pickled in zip(names, pickles, strict=True)]
        return function(item, *contents)


def _opened(kind: str, token: str, pickled: bytes) -> object:
    with _lock:
        last_token, content = _last_opened.get(kind, ("", None))
        if last_token != token:
            content = pickle.loads(pickled).value
            _last_opened[kind] = token, content
        return content


def _configured(sklearn_config: dict[str, object] | None) -> contextlib.AbstractContextManager[None]:
    """scikit-learn keeps its settings for each thread, so a worker must be given the caller's."""
    if sklearn_config is None:
        return contextlib.nullcontext()
    import sklearn

    return sklearn.config_context(**sklearn_config)


def _pool_results(
    tasks: Sequence[Callable[..., _Result]], packed: Sequence[object], backend: ParallelBackendBase, n_jobs: int
) -> Generator[_Result, None, None]:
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
    tasks: Sequence[Callable[..., _Result]], packed: Sequence[object], backend: ParallelBackendBase
) -> Generator[_Result, None, None]:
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
