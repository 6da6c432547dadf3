"""Measurements of speed, of coverage and of agreement with the papers. README.md lists the commands."""

from pathlib import Path

# Python also looks in these folders for a module, so that papers/zhao.py runs as `python -m benchmarks.zhao`.
__path__ += [str(Path(__file__).parent / folder) for folder in ("coverage", "papers", "solvers")]
