"""Execute the notebooks with this interpreter, and fail if any cell does."""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
SECONDS_FOR_A_CELL = 300


class ThisInterpreter(AsyncKernelManager):
    """Ignores registered kernels, which may belong to other environments. That leaves ipykernel's own."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # Socket files, where the system has them, spare the kernel an open port and its warning about one.
        connection = {"transport": "ipc", "ip": str(Path(scratch, "kernel"))} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            config=Config(KernelManager=connection),
            kernel_name="python3",
            kernel_manager_class=ThisInterpreter,
            timeout=SECONDS_FOR_A_CELL,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": str(path.parent)}},
        )
        # A backend chosen outside, as CI often does, would keep the figures out of the notebook.
        client.execute(env={name: value for name, value in os.environ.items() if name != "MPLBACKEND"})
    return notebook


def standard_error(notebook: nbformat.NotebookNode) -> str:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return "".join(output.text for output in outputs if output.get("name") == "stderr")


def run(path: Path, save: bool) -> str | None:
    """What went wrong, if anything. A notebook that goes wrong is left as it was."""
    try:
        notebook = execute(path)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    if save:
        if text := standard_error(notebook):
            return f"Not saved, because a cell wrote to standard error, which can hold local paths:\n{text}"
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--save", action="store_true", help="store the outputs in the notebooks")
    options = parser.parse_args()
    paths = options.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        parser.error(f"there are no notebooks in {FOLDER}")
    if absent := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(absent)}")
    failed = False
    for path in paths:
        problem = run(path, options.save)
        print(f"{path.name}: {'ok' if problem is None else 'FAILED'}", flush=True)
        if problem is not None:
            print(problem, file=sys.stderr, flush=True)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
