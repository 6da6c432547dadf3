"""Other libraries' readers: finding them, and wording their failures."""

from __future__ import annotations

import importlib
from contextlib import AbstractContextManager
from types import ModuleType

from cvxsens.errors import DataError, foreign_code, install_command


def optional_reader(module: str, suffix: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DataError(
            f"{suffix} files need {package}, which is in the files extra. Run: {install_command('files')}"
        ) from None


def read_as(what: str, remedy: str = "Export it again, or save it as CSV.") -> AbstractContextManager[None]:
    """Word any failure inside the block: these readers raise errors of almost any class on a damaged file."""

    def explain(error: Exception) -> DataError:
        return DataError(f"it is damaged, or is not {what} ({str(error)[:100]}). " + remedy)

    return foreign_code(explain, Warning)
