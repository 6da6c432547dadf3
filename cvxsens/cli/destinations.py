"""Output files: checked before the run, and replaced only when all of them are ready."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import cvxsens as cs
from cvxsens.cli.combinations import UsageError


@dataclass(frozen=True)
class Destination:
    """A flag, its path, and the extensions that it can write."""

    flag: str
    path: Path
    suffixes: Collection[str]


def check_destinations(destinations: Sequence[Destination], sources: Sequence[Path]) -> None:
    """Refuse a path that has the wrong extension, is already in use, or cannot be written."""
    roles = dict.fromkeys(sources, "the input file")
    for destination in destinations:
        flag = destination.flag
        path = destination.path
        if path.suffix.lower() not in destination.suffixes:
            raise UsageError(f"{flag} {path}: the name must end in {' or '.join(destination.suffixes)}.")
        with _explained(path):
            for other, role in roles.items():
                if _are_one_file(path, other):
                    raise UsageError(f"{flag} {path} is {role}. Choose another name.")
            _require_writable(path)
        roles[path] = f"already written by {flag}"


def _are_one_file(path: Path, other: Path) -> bool:
    target = _target(path)
    if target == _target(other):
        return True
    return target.exists() and os.path.exists(other) and target.samefile(other)


def _require_writable(path: Path) -> None:
    target = _target(path)
    if not target.parent.is_dir():
        raise cs.CvxsensError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists():
        if not target.is_file():
            raise cs.CvxsensError(f"Cannot write {path}: it is not an ordinary file. Choose another name.")
        # This changes nothing, and finds a file that is read-only or that a spreadsheet has locked.
        target.open("r+b").close()
    trial = _beside(target)
    trial.touch(exist_ok=False)
    trial.unlink()


def replace_files(contents: Mapping[Path, bytes]) -> None:
    """Write every file in full under another name, and only then rename them."""
    drafts = {path: _beside(_target(path)) for path in contents}
    try:
        for path, draft in drafts.items():
            with _explained(path), draft.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, draft)
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            with _explained(path):
                draft.replace(_target(path))
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _target(path: Path) -> Path:
    """Where a link leads, so that the link itself is kept."""
    return Path(os.path.realpath(path))


def _beside(target: Path) -> Path:
    return target.with_name(f".cvxsens-{secrets.token_hex(8)}.tmp")


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cs.CvxsensError(f"Cannot write {path}: {str(error.strerror or error).lower()}.") from error
