"""The flags, their help, and how they are parsed."""

from __future__ import annotations

import argparse
import contextlib
import difflib
import os
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import cvxsens as cs
from cvxsens.cli.combinations import UsageError, check_combination
from cvxsens.cli.wording import flag_for

_USAGE = "cvxsens [FILE --outcome Y --treatment Z --covariates FORMULA MODEL... [options]]"
_DESCRIPTION = """\
Where can an effect lie, if hidden confounding obeys the models that you name?
With no FILE, cvxsens analyses its bundled example. Formulas are Python code."""
_EXAMPLES = """\
examples:
  Bounds and 95% intervals as hidden confounding grows, with a plot:
    cvxsens data.csv --outcome y --treatment z --covariates "age + C(region)" \\
      --odds-ratio 1 1.5 2 --n-boot 1000 --seed 0 --plot out.png

  How much confounding would explain the effect away, and is that a lot?
    cvxsens data.xlsx --outcome y --treatment arm --treated drug \\
      --covariate-columns age "body mass" --quantile-balancing 1 2 3 \\
      --sensitivity-value --calibrate --output out.json

  Two models at once, and every pair of a treatment's levels:
    cvxsens data.xlsx --outcome y --treatment dose --covariates age \\
      --estimand pairwise --positivity 0.05 --estimating-equations

  The five-year risk of a censored event, by sex, as a LaTeX table:
    cvxsens data.dta --outcome years --event died --risk 5 --treatment z \\
      --covariates "age + sex" --odds-ratio 1.5 --by sex --output out.tex"""

_Flag = Callable[[Any], argparse.Action]
_EXAMPLE_TAKES = {"n_boot", "level", "seed", "n_jobs", "solver", "interval", "output", "plot"}


def _word(text: str) -> str:
    return text.lower().replace("-", "_")


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        advice = "Use a decimal point, and spaces between values" if "," in text else "FILE goes before the flags"
        raise argparse.ArgumentTypeError(f"{text!r} is not a number. {advice}") from None


def _cause(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _contrast_term(text: str) -> tuple[str, float]:
    level, _, coefficient = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if level:
            return level, float(coefficient)
    raise argparse.ArgumentTypeError(f"{text!r} is not a level and its coefficient, such as high=1 or low=-1")


def _flag(*names: str, **settings: Any) -> _Flag:
    """What adds one flag to a group of the parser."""
    return lambda group: group.add_argument(*names, **settings)


# The sections of the help, by title and description. The flags of an inner list exclude each other.
_SECTIONS: dict[tuple[str, str | None], list[_Flag | list[_Flag]]] = {
    ("the study", None): [
        _flag("--outcome", metavar="COLUMN", help='a column, or an expression such as "np.log(y)"'),
        _flag("--treatment", metavar="COLUMN", help="left out for the estimands mean and nonrespondent_mean"),
        _flag("--treated", metavar="LEVEL", help="the treated level, unless the levels are 0 and 1"),
        [
            _flag("--covariates", metavar="FORMULA", help='a patsy formula, such as "age + I(age**2) + C(region)"'),
            _flag(
                "--covariate-columns",
                nargs="+",
                action="extend",
                metavar="COLUMN",
                help="names, which are never evaluated",
            ),
        ],
        [
            _flag(
                "--estimand",
                type=_word,
                choices=("ate", "att", "atc", "ato", "pairwise", "mean", "nonrespondent_mean"),
                metavar="NAME",
                help="ate (default), att, atc, ato, pairwise; for missing outcomes, mean or nonrespondent_mean",
            ),
            _flag(
                "--contrast",
                nargs="+",
                action="extend",
                type=_contrast_term,
                metavar="LEVEL=COEF",
                help="a sum of the levels' mean outcomes, such as high=1 low=-1",
            ),
            _flag(
                "--policy",
                metavar="RULE",
                help='the mean outcome under a rule, such as "age >= 45", a level, or a probability',
            ),
        ],
        _flag("--against", metavar="RULE", help="with --policy, subtract the mean outcome under this rule"),
        _flag("--effect", type=_word, choices=("difference", "ratio", "odds_ratio"), help="default difference"),
        _flag(
            "--outcome-model", type=_word, choices=("linear", "logistic"), help="augment the estimator with this model"
        ),
        _flag("--unstabilized", "--unstabilised", action="store_true", help="divide by N, not by the weights' sum"),
        _flag("--sample-weights", metavar="COLUMN", help="survey weights"),
        _flag("--cluster", metavar="COLUMN", help="resample whole clusters"),
        _flag("--strata", metavar="COLUMN", help="resample within strata; clusters are numbered within theirs"),
        _flag(
            "--missing",
            type=_word,
            choices=("raise", "drop"),
            help="stop at incomplete observations (default), or drop them",
        ),
    ],
    ("for whom, and of what", "By default, all observations and their mean outcome."): [
        _flag("--among", metavar="QUERY", help='the observations that meet a pandas query, such as "age >= 45"'),
        [
            _flag("--overlap", action="store_true", help="weight each observation by e(1 - e), as --estimand ato does"),
            _flag(
                "--trim",
                type=_number,
                metavar="ALPHA",
                help="the observations in which every arm's score is at least ALPHA",
            ),
        ],
        _flag("--event", metavar="COLUMN", help='1 for an event and 0 for a censored time, or "status == 2"'),
        _flag("--cause", type=_cause, metavar="CODE", help="with competing events, the code or word that counts"),
        _flag("--censoring", metavar="FORMULA", help="weight for censoring, or for missing outcomes, by these terms"),
        [
            _flag("--quantile", type=_number, metavar="Q", help="each arm's quantile: 0.5 for the median"),
            _flag(
                "--restricted-mean", type=_number, metavar="HORIZON", help="the mean time free of the event, to HORIZON"
            ),
            _flag("--risk", type=_number, metavar="HORIZON", help="the share with the event by HORIZON"),
        ],
    ],
    ("models", "All that are named hold together. One of them may have several values."): [
        _flag(
            "--odds-ratio",
            nargs="+",
            action="extend",
            type=_number,
            metavar="GAMMA",
            help="the true odds of treatment are within a factor GAMMA of the fitted odds",
        ),
        _flag(
            "--quantile-balancing",
            nargs="+",
            action="extend",
            type=_number,
            metavar="GAMMA",
            help="the same assumption, with sharper bounds from quantile regressions",
        ),
        _flag(
            "--risk-ratio",
            nargs="+",
            action="extend",
            type=_number,
            metavar="GAMMA",
            help="the true probability of an observation's own arm is within a factor GAMMA of the fitted one",
        ),
        _flag(
            "--variance-ratio",
            nargs="+",
            action="extend",
            type=_number,
            metavar="R2",
            help="hidden confounding makes up at most this share of the true weights' variance",
        ),
        _flag(
            "--divergence",
            nargs="+",
            action="extend",
            type=_number,
            metavar="RADIUS",
            help="the true weights are within this divergence of the fitted ones",
        ),
        _flag(
            "--positivity",
            nargs="+",
            action="extend",
            type=_number,
            metavar="DELTA",
            help="the true propensity lies between DELTA and 1 - DELTA",
        ),
        _flag(
            "--lipschitz",
            nargs="+",
            action="extend",
            type=_number,
            metavar="CONSTANT",
            help="the hidden log odds ratio changes by at most CONSTANT for each standard deviation of distance",
        ),
        _flag(
            "--estimating-equations",
            nargs="*",
            action="extend",
            type=_number,
            metavar="TOLERANCE",
            help="the true weights balance the covariates, to TOLERANCE standard deviations (default 0)",
        ),
        _flag("--divergence-kind", type=_word, choices=("kl", "chi2", "tv"), help="default kl"),
        _flag("--lipschitz-on", metavar="FORMULA", help="the coordinates (default: the covariates and the outcome)"),
        _flag("--equation-terms", metavar="FORMULA", help="the terms to balance (default: the covariates)"),
        _flag(
            "--equation-target",
            type=_word,
            choices=("population", "nominal"),
            help="balance to an arm's target population (default), or as the nominal weights do",
        ),
    ],
    ("nominal weights", "By default, from a logistic or multinomial regression."): [
        [
            _flag("--continuation-ratio", nargs="+", metavar="LEVEL", help="for ordered levels, the lowest first"),
            _flag(
                "--stable-balancing",
                nargs="?",
                const=cs.StableBalancing().tolerance,
                type=_number,
                metavar="TOLERANCE",
                help="least variance, with balance to TOLERANCE standard deviations (default %(const)s)",
            ),
            _flag("--entropy-balancing", action="store_true", help="greatest entropy, with exact balance"),
            _flag("--given-propensity", metavar="COLUMN", help="your own propensity scores"),
            _flag("--given-weights", metavar="COLUMN", help="your own weights"),
        ],
    ],
    ("the bootstrap and the solver", None): [
        _flag("--n-boot", type=int, metavar="N", help="resamples; without them a FILE gets bounds but no intervals"),
        _flag("--level", type=_number, default=0.95, help="of the intervals (default 0.95)"),
        _flag(
            "--interval",
            type=_word,
            choices=("auto", "percentile"),
            help="auto (default) widens the percentile bootstrap interval where that misses too often",
        ),
        _flag("--seed", type=int, help="repeats a run; without it, one is drawn and printed"),
        _flag("--n-jobs", type=int, default=1, metavar="N", help="processes (default 1; -1 for every core)"),
        _flag("--solver", metavar="NAME", help="CLARABEL, ECOS, SCS, HIGHS... (default: the fastest exact method)"),
    ],
    ("other tables", "At most one, in place of the bounds at each value."): [
        [
            _flag("--by", nargs="+", action="extend", metavar="COLUMN", help="the effect in each subgroup"),
            _flag("--conditional", metavar="FORMULA", help="a regression of the individual effect on these terms"),
            _flag(
                "--curves",
                nargs="*",
                action="extend",
                type=_number,
                metavar="TIME",
                help="each arm's survival at these times (default: ten steps to the horizon)",
            ),
            _flag(
                "--doubly-sharp",
                nargs="*",
                action="extend",
                type=_number,
                metavar="GAMMA",
                help="sharp odds-ratio bounds, cross-fitted, with a Wald interval "
                "(default: the values of --odds-ratio)",
            ),
        ],
        _flag(
            "--at",
            nargs="+",
            action="append",
            metavar=("COLUMN", "VALUE"),
            help="with --conditional, its value at these points; repeat for each column, with one value for each point",
        ),
        _flag("--differences", action="store_true", help="with --by, also bound the gaps between subgroups"),
        _flag("--folds", type=int, metavar="N", help="with --doubly-sharp (default 5)"),
        _flag(
            "--repeats", type=int, metavar="N", help="with --doubly-sharp, take the median over N splits (default 1)"
        ),
    ],
    ("results", None): [
        _flag("--sensitivity-value", action="store_true", help="find the least value at which the null is reached"),
        _flag("--null", type=_number, metavar="EFFECT", help="for that search (default 0, or 1 for a ratio)"),
        _flag("--margin", type=_number, help="search for null - MARGIN or null + MARGIN instead, for equivalence"),
        _flag("--bracket", nargs=2, type=_number, metavar=("START", "STOP"), help="search only these values"),
        _flag(
            "--calibrate",
            action="store_true",
            help="how far each covariate moves the odds; also marked on a plot of GAMMA",
        ),
        _flag("--binding", action="store_true", help="list the constraints that bind, at the last value"),
        _flag(
            "--output",
            action="append",
            default=[],
            type=_path,
            metavar="PATH",
            help="write .csv, .json, .md or .tex; may be repeated",
        ),
        _flag("--plot", type=_path, metavar="PATH", help="plot the bounds, as .png, .pdf or .svg"),
        _flag("--worst-case-plot", type=_path, metavar="PATH", help="plot the extreme weights, at the last value"),
        _flag("--propensity-plot", type=_path, metavar="PATH", help="plot the scores in each arm"),
    ],
    ("reading FILE", "Each is detected unless given."): [
        _flag("--encoding", metavar="NAME", help="such as utf-8 or cp1252"),
        _flag("--separator", metavar="CHARACTER", help="one character, tab or space"),
        _flag("--decimal", metavar="MARK", help="a point or a comma"),
        _flag("--sheet", metavar="NAME", help="a workbook's sheet, by name or by position from 1"),
    ],
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See cvxsens --help.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    flags, unknown = parser.parse_known_args(argv)
    if unknown:
        parser.error(_about_unknown(unknown[0], flags))
    given = [name for name, value in vars(flags).items() if value is not parser.get_default(name)]
    if flags.file is not None:
        check_combination(flags, given)
    elif stray := [name for name in given if name not in _EXAMPLE_TAKES]:
        parser.error(f"{flag_for(stray[0])} needs a FILE, given before the flags")
    return argparse.Namespace(**{name: _as_typed(value) for name, value in vars(flags).items()})


def _as_typed(value: Any) -> Any:
    """Text in the form that the reader gives it, also where an ASCII locale has left it as bytes. Paths stay."""
    if isinstance(value, list | tuple):
        return type(value)(map(_as_typed, value))
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.encode(errors="surrogateescape").decode(errors="replace"))
    return value


def build_parser() -> argparse.ArgumentParser:
    # Without abbreviations, a new flag can never break a script.
    parser = _Parser(
        prog="cvxsens",
        usage=_USAGE,
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "file",
        nargs="?",
        type=_path,
        metavar="FILE",
        help="delimited text, .xlsx, .dta, .sav, .sas7bdat, .xpt or .parquet",
    )
    parser.add_argument("--version", action="version", version=f"cvxsens {cs.__version__}")
    for (title, description), entries in _SECTIONS.items():
        section = parser.add_argument_group(title, description)
        for entry in entries:
            if isinstance(entry, list):
                exclusive = section.add_mutually_exclusive_group()
                for add_to in entry:
                    add_to(exclusive)
            else:
                entry(section)
    return parser


def _about_unknown(argument: str, flags: argparse.Namespace) -> str:
    if not argument.startswith("-"):
        return f"{argument!r} belongs to no flag. Put quotes around a formula or a name that has spaces"
    name = argument.partition("=")[0]
    nearest = difflib.get_close_matches(name, [flag_for(known) for known in vars(flags) if known != "file"], n=1)
    return f"There is no flag {name}" + (f": the nearest is {nearest[0]}" if nearest else "")
