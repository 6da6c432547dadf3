"""What the command shows when it is given no file: quitting smoking and weight gain."""

from __future__ import annotations

import textwrap
from argparse import Namespace

import cvxsens as cs
from cvxsens.cli import text
from cvxsens.cli.analysis import Findings, run_options
from cvxsens.cli.study import Description

_COVARIATES = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + smokeyrs"
    " + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
_GAMMA = 1.5
_DELTA = 0.05
_SLOPE = 0.3
_N_BOOT = 100

_ROWS = {
    "No hidden confounding": (cs.OddsRatio(1), "The fitted propensity scores are the true ones."),
    "Equations + positivity": (
        cs.Positivity(_DELTA) & cs.EstimatingEquations(),
        f"No propensity model. Everyone's true chance of quitting is between {_DELTA:.0%} and {1 - _DELTA:.0%}, and "
        "the true weights balance the covariates (estimating equations).",
    ),
    "Risk ratio": (
        cs.RiskRatio(_GAMMA),
        f"Each person's true chance of doing as they did is within a factor of {_GAMMA} of the fitted one.",
    ),
    "Odds ratio": (
        cs.OddsRatio(_GAMMA),
        f"Each person's true odds of quitting are within a factor of {_GAMMA} of the fitted odds.",
    ),
    "Odds ratio + Lipschitz": (
        cs.OddsRatio(_GAMMA) & cs.Lipschitz(_SLOPE, on=["wt82_71"]).on(1),
        f"Also, that factor's logarithm changes by at most {_SLOPE} for each standard deviation of weight gain. This "
        "is asked of the quitters only, to keep the example quick.",
    ),
    "Quantile balancing": (
        cs.QuantileBalancing(_GAMMA),
        "The odds-ratio assumption, with sharper bounds from balancing fitted quantiles of weight gain.",
    ),
    "Odds ratio + equations": (
        cs.OddsRatio(_GAMMA) & cs.EstimatingEquations(),
        "A composition: the odds-ratio limits and covariate balance together.",
    ),
}
_QUESTION = (
    "How much weight do smokers gain by quitting? This compares the kilograms gained from 1971 to 1982 (wt82_71) by "
    "those who quit (qsmk = 1) and those who did not, adjusting for sex, race, age, education, smoking history, "
    "exercise, activity and weight. Each row then allows for confounding that was not measured."
)
_READING = (
    "The bounds hold every estimate that a row's assumption allows, and the interval adds sampling error. If the "
    "interval excludes 0, confounding of that kind and size cannot explain the effect away. Feasible counts the "
    "resamples in which the assumption could be met."
)
_CREDIT = (
    "Data: the NHANES I Epidemiologic Follow-up Study (NHEFS) of the US Centers for Disease Control and Prevention, "
    "as prepared by Hernán and Robins, from the causaldata package."
)
_NEXT = (
    f"For speed, the default here is only {_N_BOOT} resamples. Use --n-boot 1000 for steadier intervals.\n"
    "For your own data, see cvxsens --help."
)


def analyse(flags: Namespace) -> Findings:
    study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", covariates=_COVARIATES, missing="drop")
    models = {name: model for name, (model, _) in _ROWS.items()}
    table = study.compare(models, **run_options(flags, n_boot=_N_BOOT, seed=0))
    return Findings(study, table, Description.of(flags))


def report(findings: Findings) -> str:
    indent = max(map(len, _ROWS)) + 2
    legend = ["What each row assumes:"]
    for name, (_, words) in _ROWS.items():
        entry = textwrap.fill(words, text.WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent)
        legend.append(entry)
    paragraphs = [
        textwrap.fill(_QUESTION, text.WIDTH),
        text.report(findings),
        textwrap.fill(_READING, text.WIDTH),
        "\n".join(legend),
        textwrap.fill(_CREDIT, text.WIDTH) + "\n" + _NEXT,
    ]
    return "\n\n".join(paragraphs)
