"""The flags, their help, and how they are parsed."""

from __future__ import annotations

import argparse
import contextlib
import difflib
import os
import unicodedata
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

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
      --sensitivity-value --calibrate-bounds --methods --output out.tex

  Two models at once, and every pair of a treatment's levels:
    cvxsens data.xlsx --outcome y --treatment dose --covariates age \\
      --estimand pairwise --positivity 0.05 --estimating-equations

  The five-year risk of a censored event, by sex, as a LaTeX table:
    cvxsens data.dta --outcome years --event died --risk 5 --treatment z \\
      --covariates "age + sex" --odds-ratio 1.5 --by sex --output out.tex

  A trial that lost patients, carried to the population in another file:
    cvxsens trial.csv --outcome y --treatment z --censoring "age + sex" \\
      --target register.csv --target-terms "age + sex" \\
      --follow-up-gamma 1 1.5 2 --selection-gamma 1.5

  Always against never treating, from a row for each person and period:
    cvxsens long.csv --panel id visit --outcome stop --event died --risk 5 \\
      --treatment z --covariates "age + cd4 + lag(z)" --odds-ratio 1 1.1 1.2"""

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


def _named_number(text: str, expected: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if name:
            return name, float(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not {expected}")


def _add_study(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("the study")
    section.add_argument("--outcome", metavar="COLUMN", help='a column, or an expression such as "np.log(y)"')
    section.add_argument("--treatment", metavar="COLUMN", help="left out for the estimands mean and nonrespondent_mean")
    section.add_argument("--treated", metavar="LEVEL", help="the treated level, unless the levels are 0 and 1")
    section.add_argument(
        "--panel",
        nargs=2,
        metavar=("PERSON", "TIME"),
        help="FILE has a row for each person and period, and lag(x) is x in the period before",
    )

    covariates = section.add_mutually_exclusive_group()
    covariates.add_argument(
        "--covariates", metavar="FORMULA", help='a patsy formula, such as "age + I(age**2) + C(region)"'
    )
    covariates.add_argument(
        "--covariate-columns", nargs="+", action="extend", metavar="COLUMN", help="names, which are never evaluated"
    )

    estimand = section.add_mutually_exclusive_group()
    estimand.add_argument(
        "--estimand",
        type=_word,
        choices=("ate", "att", "atc", "ato", "pairwise", "mean", "nonrespondent_mean"),
        metavar="NAME",
        help="ate (default), att, atc, ato, pairwise; for missing outcomes, mean or nonrespondent_mean",
    )
    estimand.add_argument(
        "--contrast",
        nargs="+",
        action="extend",
        type=partial(_named_number, expected="a level and its coefficient, such as high=1 or low=-1"),
        metavar="LEVEL=COEF",
        help="a sum of the levels' mean outcomes, such as high=1 low=-1",
    )
    estimand.add_argument(
        "--policy", metavar="RULE", help='the mean outcome under a rule, such as "age >= 45", a level, or a probability'
    )

    section.add_argument("--against", metavar="RULE", help="with --policy, subtract the mean outcome under this rule")
    section.add_argument(
        "--effect", type=_word, choices=("difference", "ratio", "odds_ratio"), help="default difference"
    )
    section.add_argument(
        "--outcome-model", type=_word, choices=("linear", "logistic"), help="augment the estimator with this model"
    )
    section.add_argument(
        "--unstabilized", "--unstabilised", action="store_true", help="divide by N, not by the weights' sum"
    )
    section.add_argument("--sample-weights", metavar="COLUMN", help="survey weights")
    section.add_argument("--cluster", metavar="COLUMN", help="resample whole clusters")
    section.add_argument(
        "--strata", metavar="COLUMN", help="resample within strata; clusters are numbered within theirs"
    )
    section.add_argument(
        "--missing",
        type=_word,
        choices=("raise", "drop"),
        help="stop at incomplete observations (default), or drop them",
    )


def _add_for_whom(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("for whom, and of what", "By default, all observations and their mean outcome.")
    section.add_argument(
        "--among", metavar="QUERY", help='the observations that meet a pandas query, such as "age >= 45"'
    )

    by_score = section.add_mutually_exclusive_group()
    by_score.add_argument(
        "--overlap", action="store_true", help="weight each observation by e(1 - e), as --estimand ato does"
    )
    by_score.add_argument(
        "--trim", type=_number, metavar="ALPHA", help="the observations in which every arm's score is at least ALPHA"
    )

    section.add_argument("--event", metavar="COLUMN", help='1 for an event and 0 for a censored time, or "status == 2"')
    section.add_argument(
        "--cause", type=_cause, metavar="CODE", help="with competing events, the code or word that counts"
    )
    section.add_argument(
        "--censoring", metavar="FORMULA", help="weight for censoring, or for missing outcomes, by these terms"
    )

    statistic = section.add_mutually_exclusive_group()
    statistic.add_argument("--quantile", type=_number, metavar="Q", help="each arm's quantile: 0.5 for the median")
    statistic.add_argument(
        "--restricted-mean", type=_number, metavar="HORIZON", help="the mean time free of the event, to HORIZON"
    )
    statistic.add_argument("--risk", type=_number, metavar="HORIZON", help="the share with the event by HORIZON")


def _add_target(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("another population", "Carry the study to people who are not in it.")

    population = section.add_mutually_exclusive_group()
    population.add_argument(
        "--target", type=_path, metavar="PATH", help="a file of those people, which needs no outcome or treatment"
    )
    population.add_argument(
        "--target-means",
        nargs="+",
        action="extend",
        type=partial(_named_number, expected="a column and its mean, such as age=64.5 or female=0.4"),
        metavar="COLUMN=MEAN",
        help="their published means, such as age=64.5 female=0.4",
    )

    section.add_argument(
        "--target-terms",
        metavar="FORMULA",
        help="what being in the study depends on (default: the covariates, or the columns with means)",
    )
    section.add_argument("--target-weights", metavar="COLUMN", help="survey weights in the target's file")
    section.add_argument("--target-encoding", metavar="NAME", help="as --encoding, for the target's file")
    section.add_argument("--target-separator", metavar="CHARACTER", help="as --separator")
    section.add_argument("--target-decimal", metavar="MARK", help="as --decimal")
    section.add_argument("--target-sheet", metavar="NAME", help="as --sheet")


def _add_models(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group(
        "models", "All that are named hold together. One of them may have several values."
    )
    add_model = partial(section.add_argument, nargs="+", action="extend", type=_number)
    add_model(
        "--odds-ratio", metavar="GAMMA", help="the true odds of treatment are within a factor GAMMA of the fitted odds"
    )
    add_model(
        "--quantile-balancing",
        metavar="GAMMA",
        help="the same assumption, with sharper bounds from quantile regressions",
    )
    add_model(
        "--risk-ratio",
        metavar="GAMMA",
        help="the true probability of an observation's own arm is within a factor GAMMA of the fitted one",
    )
    add_model(
        "--variance-ratio",
        metavar="R2",
        help="hidden confounding makes up at most this share of the true weights' variance",
    )
    add_model("--divergence", metavar="RADIUS", help="the true weights are within this divergence of the fitted ones")
    add_model("--positivity", metavar="DELTA", help="the true propensity lies between DELTA and 1 - DELTA")
    add_model(
        "--lipschitz",
        metavar="CONSTANT",
        help="the hidden log odds ratio changes by at most CONSTANT for each standard deviation of distance",
    )
    section.add_argument(
        "--estimating-equations",
        nargs="*",
        action="extend",
        type=_number,
        metavar="TOLERANCE",
        help="the true weights balance the covariates, to TOLERANCE standard deviations (default 0)",
    )
    add_model(
        "--follow-up-gamma",
        metavar="GAMMA",
        help="the true odds of staying in follow-up are within a factor GAMMA of the fitted odds",
    )
    add_model(
        "--selection-gamma",
        metavar="GAMMA",
        help="the true odds of being in the study, and not in the target, are within a factor GAMMA of the fitted odds",
    )
    section.add_argument("--divergence-kind", type=_word, choices=("kl", "chi2", "tv"), help="default kl")
    section.add_argument(
        "--lipschitz-on", metavar="FORMULA", help="the coordinates (default: the covariates and the outcome)"
    )
    section.add_argument("--equation-terms", metavar="FORMULA", help="the terms to balance (default: the covariates)")
    section.add_argument(
        "--equation-target",
        type=_word,
        choices=("population", "nominal"),
        help="balance to an arm's target population (default), or as the nominal weights do",
    )


def _add_weights(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("nominal weights", "By default, from a logistic or multinomial regression.")

    weighting = section.add_mutually_exclusive_group()
    weighting.add_argument(
        "--continuation-ratio", nargs="+", metavar="LEVEL", help="for ordered levels, the lowest first"
    )
    weighting.add_argument(
        "--stable-balancing",
        nargs="?",
        const=cs.StableBalancing().tolerance,
        type=_number,
        metavar="TOLERANCE",
        help="least variance, with balance to TOLERANCE standard deviations (default %(const)s)",
    )
    weighting.add_argument("--entropy-balancing", action="store_true", help="greatest entropy, with exact balance")
    weighting.add_argument("--given-propensity", metavar="COLUMN", help="your own propensity scores")
    weighting.add_argument("--given-weights", metavar="COLUMN", help="your own weights")


def _add_bootstrap(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("the bootstrap and the solver")
    section.add_argument(
        "--n-boot", type=int, metavar="N", help="resamples; without them a FILE gets bounds but no intervals"
    )
    section.add_argument("--level", type=_number, default=0.95, help="of the intervals (default 0.95)")
    section.add_argument(
        "--interval",
        type=_word,
        choices=("auto", "percentile"),
        help="auto (default) widens the percentile bootstrap interval where that misses too often",
    )
    section.add_argument("--seed", type=int, help="repeats a run; without it, one is drawn and printed")
    section.add_argument("--n-jobs", type=int, default=1, metavar="N", help="processes (default 1; -1 for every core)")
    section.add_argument(
        "--solver", metavar="NAME", help="CLARABEL, ECOS, SCS, HIGHS... (default: the fastest exact method)"
    )


def _add_tables(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("other tables", "Choose at most one. It replaces the usual table of bounds.")

    table = section.add_mutually_exclusive_group()
    table.add_argument("--by", nargs="+", action="extend", metavar="COLUMN", help="the effect in each subgroup")
    table.add_argument("--conditional", metavar="FORMULA", help="a regression of the individual effect on these terms")
    table.add_argument(
        "--curves",
        nargs="*",
        action="extend",
        type=_number,
        metavar="TIME",
        help="each arm's survival at these times (default: ten steps to the horizon)",
    )
    table.add_argument(
        "--doubly-sharp",
        nargs="*",
        action="extend",
        type=_number,
        metavar="GAMMA",
        help="sharp odds-ratio bounds, cross-fitted, with a Wald interval (default: the values of --odds-ratio)",
    )

    section.add_argument(
        "--at",
        nargs="+",
        action="append",
        metavar=("COLUMN", "VALUE"),
        help="with --conditional, its value at these points; repeat for each column, with one value for each point",
    )
    section.add_argument("--differences", action="store_true", help="with --by, also bound the gaps between subgroups")
    section.add_argument("--folds", type=int, metavar="N", help="with --doubly-sharp (default 5)")
    section.add_argument(
        "--repeats", type=int, metavar="N", help="with --doubly-sharp, take the median over N splits (default 1)"
    )


def _add_results(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("results")
    section.add_argument(
        "--sensitivity-value", action="store_true", help="find the least value at which the null is reached"
    )
    section.add_argument("--null", type=_number, metavar="EFFECT", help="for that search (default 0, or 1 for a ratio)")
    section.add_argument(
        "--margin", type=_number, help="search for null - MARGIN or null + MARGIN instead, for equivalence"
    )
    section.add_argument("--bracket", nargs=2, type=_number, metavar=("START", "STOP"), help="search only these values")
    section.add_argument(
        "--calibrate", action="store_true", help="how far each covariate moves the odds; also marked on a plot of GAMMA"
    )
    section.add_argument(
        "--calibrate-bounds",
        action="store_true",
        help="also the value of the varied model that makes up for omitting each covariate; marked on the plot",
    )
    section.add_argument(
        "--leave-one-out", action="store_true", help="the bounds without each model in turn, at the last value"
    )
    section.add_argument("--methods", action="store_true", help="write a methods paragraph for the whole run")
    section.add_argument("--binding", action="store_true", help="list the constraints that bind, at the last value")
    section.add_argument(
        "--output",
        action="append",
        default=[],
        type=_path,
        metavar="PATH",
        help="write .csv, .json, .md or .tex; may be repeated",
    )
    section.add_argument("--plot", type=_path, metavar="PATH", help="plot the bounds, as .png, .pdf or .svg")
    section.add_argument(
        "--worst-case-plot", type=_path, metavar="PATH", help="plot the extreme weights, at the last value"
    )
    section.add_argument("--propensity-plot", type=_path, metavar="PATH", help="plot the scores in each arm")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("reading FILE", "Each is detected unless given.")
    section.add_argument("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    section.add_argument("--separator", metavar="CHARACTER", help="one character, tab or space")
    section.add_argument("--decimal", metavar="MARK", help="a point or a comma")
    section.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or by position from 1")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See cvxsens --help.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    flags, unknown = parser.parse_known_args(argv)
    if unknown:
        parser.error(_about_unknown(unknown[0], flags))
    given = [name for name, value in vars(flags).items() if value is not parser.get_default(name)]
    if flags.file is None:
        for name in given:
            if name not in _EXAMPLE_TAKES:
                parser.error(f"{flag_for(name)} needs a FILE, given before the flags")
    else:
        check_combination(flags, given)
    return argparse.Namespace(**{name: _as_typed(value) for name, value in vars(flags).items()})


def _as_typed(value: object) -> object:
    """Text in the form that the reader gives it, also where an ASCII locale has left it as bytes. Paths stay."""
    if isinstance(value, list | tuple):
        return type(value)(map(_as_typed, value))
    if isinstance(value, str):
        text = value.encode(errors="surrogateescape").decode(errors="replace")
        return unicodedata.normalize("NFC", text)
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
    _add_study(parser)
    _add_for_whom(parser)
    _add_target(parser)
    _add_models(parser)
    _add_weights(parser)
    _add_bootstrap(parser)
    _add_tables(parser)
    _add_results(parser)
    _add_reading(parser)
    return parser


def _about_unknown(argument: str, flags: argparse.Namespace) -> str:
    if not argument.startswith("-"):
        return f"{argument!r} belongs to no flag. Put quotes around a formula or a name that has spaces"
    name = argument.partition("=")[0]
    known = [flag_for(flag) for flag in vars(flags) if flag != "file"]
    nearest = difflib.get_close_matches(name, known, n=1)
    if nearest:
        return f"There is no flag {name}: the nearest is {nearest[0]}"
    return f"There is no flag {name}"
