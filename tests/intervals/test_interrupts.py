"""Ctrl-C stops a run that would go on for long, and leaves the session fit for the next, as a notebook needs."""

import queue
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process.")

SESSION = """
import os, signal, sys
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from small_study import SECOND_SOLVER, ends, simulate, study_of
import cvxsens as cs

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits an ignored SIGINT.
small, large = study_of(simulate(100), estimand="att"), study_of(simulate(30_000), estimand="att")
expected = ends(small.bounds(cs.OddsRatio(2), solver=SECOND_SOLVER))

def say(word):
    os.write(1, f"\\n@{word}\\n".encode())

class Announces(cs.Box):
    def limits(self, arm):
        if not arm.data.index.is_unique:
            say("resampling")
        return arm.nominal / 2, arm.nominal * 2

def announce_solves(name, after, **changes):
    interface, calls = SOLVER_MAP_CONIC[name], []
    def solve(data, warm_start, verbose, options, *rest):
        calls.append(name)
        if len(calls) > after:
            options = options | changes
        if len(calls) == after + 1:
            say("solving")
        return type(interface).solve_via_data(interface, data, warm_start, verbose, options, *rest)
    interface.solve_via_data = solve

def serial():
    small.bounds(Announces(), n_boot=10**6)

def parallel():
    small.bounds(Announces(), n_boot=10**4, n_jobs=2, solver=SECOND_SOLVER)

def scs():
    announce_solves("SCS", 2, eps_abs=0.0, eps_rel=0.0, max_iters=10**9)
    small.bounds(cs.OddsRatio(2), n_boot=10**6, solver="SCS")

def ecos():
    announce_solves("ECOS", 2, abstol=1e-30, reltol=1e-30, feastol=1e-30)
    large.bounds(cs.OddsRatio(2), n_boot=10**6, solver="ECOS")

for line in sys.stdin:
    try:
        globals()[line.strip()]()
    except KeyboardInterrupt:
        for interface in SOLVER_MAP_CONIC.values():
            vars(interface).pop("solve_via_data", None)
        say("stopped" if ends(small.bounds(cs.OddsRatio(2), solver=SECOND_SOLVER)) == expected else "damaged")
"""


class Session:
    def __init__(self):
        self.process = subprocess.Popen(
            [sys.executable, "-c", SESSION],
            cwd=Path(__file__).parents[1],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self._said = queue.Queue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        with self.process.stdout as lines:
            for line in lines:
                self._said.put(line.strip())
        self._said.put("@ended")

    def start(self, name):
        print(name, file=self.process.stdin, flush=True)

    def next_of(self, *words):
        deadline = time.monotonic() + 120
        while (line := self._said.get(timeout=1 + max(deadline - time.monotonic(), 0))) not in (*words, "@ended"):
            if time.monotonic() > deadline:
                raise TimeoutError(f"The session said none of {words}.")
        return line


@pytest.fixture(scope="module")
def session():
    session = Session()
    yield session
    session.process.stdin.close()
    try:
        assert session.process.wait(60) == 0
    finally:
        session.process.kill()


@pytest.mark.parametrize(
    ("run", "cue"), [("serial", "@resampling"), ("scs", "@solving"), ("ecos", "@solving"), ("parallel", "@resampling")]
)
def test_an_interrupt_stops_the_run(session, run, cue):
    if run == "ecos":
        pytest.importorskip("ecos")
    session.start(run)
    assert session.next_of(cue) == cue
    time.sleep(0.02)  # Lets the solver put its own signal handler in place.
    session.process.send_signal(signal.SIGINT)
    assert session.next_of("@stopped", "@damaged") == "@stopped"
