"""The command line. It turns flags into calls of the public API, and holds no statistics of its own."""

from cvxsens.cli.command import main

__all__ = ["main"]
