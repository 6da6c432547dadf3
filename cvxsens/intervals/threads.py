"""Holding the numerical libraries to one thread, so that a result does not depend on the number of workers."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator

import numpy as np
import threadpoolctl

_lock = threading.Lock()
_process_limits: list[contextlib.AbstractContextManager[object]] = []
"""The limit on the whole process, once for each thread that is inside `one_blas_thread`."""


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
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
        if _process_limits:
            _process_limits.append(_process_limits[0])
        else:
            _process_limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        with _lock:
            limit = _process_limits.pop()
            if not _process_limits:
                with limit:  # Leaving it restores the number of threads.
                    pass
