"""Clocks and memory gauges for the benchmarks."""

from __future__ import annotations

import multiprocessing
import platform
import resource
import sys
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import joblib

from cvxsens.solve.solvers import installed

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1, clock: Callable[[], float] = time.process_time) -> tuple[float, T]:
    """The least time of a few runs, and the last result. Processor time is the steadier on a busy machine."""
    seconds = []
    for _ in range(repeats):
        started = clock()
        result = work()
        seconds.append(clock() - started)
    return min(seconds), result


def in_turns(works: Sequence[Callable[[], T]], repeats: int) -> list[tuple[float, T]]:
    """`timed` for several pieces of work, which take turns so that a drift in the machine's speed falls on all."""
    rounds = [[timed(work) for work in works] for _ in range(repeats)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def fastest(work: Callable[[str], Any], solvers: Sequence[str], repeats: int = 2) -> str:
    """Of those that are installed, the solver that does a trial piece of the work soonest."""
    available = [solver for solver in solvers if solver in installed()]
    return min(available, key=lambda solver: timed(lambda: work(solver), repeats)[0])


def in_own_process(work: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The result, and the peak resident memory in GB of a new process that computed it."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (work, *arguments))


def _with_peak(work: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    result, status = work(*arguments), Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the peak of the parent.
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def hardware() -> str:
    cpu, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in listing.read_text():
        cpu = listing.read_text().split("model name")[1].splitlines()[0].lstrip("\t :")
    packages = [name for name in ("numpy", "cvxpy", "highspy", "clarabel", "ecos", "scs") if find_spec(name)]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    return f"{cpu}, {joblib.cpu_count()} cores; Python {platform.python_version()}, {versions}"
