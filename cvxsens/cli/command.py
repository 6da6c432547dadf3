"""One run of the command, from its arguments to its exit status."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import cvxsens as cs
from cvxsens.cli import console, example
from cvxsens.cli.analysis import analyse
from cvxsens.cli.combinations import UsageError
from cvxsens.cli.destinations import Destination, check_destinations, replace_files
from cvxsens.cli.export import TABLE_FORMATS
from cvxsens.cli.figures import FIGURES, PICTURE_FORMATS, picture
from cvxsens.cli.flags import parse
from cvxsens.cli.text import report
from cvxsens.cli.wording import flag_for


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 for an answer, 2 for a mistake in the flags, 130 if interrupted, else 1."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cs.CvxsensWarning)
            _run(argv, console.PendingWarnings(caught))
    except SystemExit:  # argparse has printed the help or the version.
        console.say("", end="")
    except cs.CvxsensError as error:
        console.complain("error", str(error))
        return 2 if isinstance(error, UsageError) else 1
    except MemoryError:
        console.complain("error", "Out of memory. Use fewer observations, terms or jobs.")
        return 1
    except KeyboardInterrupt:
        console.complain("error", "Interrupted.")
        return 130
    return 0


def _run(argv: Sequence[str] | None, pending: console.PendingWarnings) -> None:
    flags = parse(argv)
    pictures = {name: path for name, path in vars(flags).items() if name in FIGURES and path}
    destinations = [Destination("--output", path, TABLE_FORMATS) for path in flags.output]
    destinations += [Destination(flag_for(name), path, PICTURE_FORMATS) for name, path in pictures.items()]
    check_destinations(destinations, sources=[path for path in (flags.file, flags.target) if path])

    if flags.file is None:
        findings = example.analyse(flags)
        text = example.report(findings)
    else:
        findings = analyse(flags, after_reading=pending.show)
        text = report(findings)
    pending.show(unless_in=findings.notes)
    console.say(text)

    contents = {}
    for path in flags.output:
        write = TABLE_FORMATS[path.suffix.lower()]
        contents[path] = write(findings)
    for name, path in pictures.items():
        contents[path] = picture(name, findings, path.suffix.lower())
    pending.show()
    replace_files(contents)
