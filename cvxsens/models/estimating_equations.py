"""The true weights balance the covariates."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm, data_of, design_of, known_target
from cvxsens.arrays import Floats
from cvxsens.data.labels import Labels
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.models.base import Description, SensitivityParameter, call_text
from cvxsens.models.declarations import Declaration
from cvxsens.models.structure import Linear, Rows


@dataclass(frozen=True)
class EstimatingEquations(Linear):
    """The weighted arm has the same totals of some terms as its target population.

    ``sum(w * g)`` over the arm equals ``sum(g)`` over that population, for the constant and each term ``g``. The true
    weights meet this in large samples whatever the hidden confounding, so it needs no propensity model (Tang et al.,
    2025). More terms give narrower bounds, until the set is empty.

    Parameters
    ----------
    terms : str or list, optional
        A formula or column names; by default the study's covariates. See `polynomial`.
    tolerance : float, default 0
        How far each term's mean may miss, in standard deviations over the whole sample. The constant is always exact.
    target : {"population", "nominal"}, default "population"
        ``"nominal"`` matches ``sum(nominal * g)`` instead. The nominal weights meet that, so the set is never empty.

    Examples
    --------
    >>> bounds = study.bounds(cs.OddsRatio(3) & cs.EstimatingEquations())
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (-2.15, 9.57)
    """

    terms: TermsLike | Terms | None = None
    _: KW_ONLY
    tolerance: float = 0.0
    target: str = "population"

    __repr__ = call_text

    def __post_init__(self) -> None:
        if self.terms is not None:
            arguments.settle(self, terms=Terms.of(self.terms))
        tolerance = arguments.number("EstimatingEquations' tolerance", self.tolerance, 0)
        target = arguments.choice("EstimatingEquations' target", self.target, ("population", "nominal"))
        arguments.settle(self, tolerance=tolerance, target=target)

    @Declaration(blocks=True)
    def rows(self, arm: Arm) -> Rows:
        data = data_of(arm)
        design = design_of(data, self.terms, pretreatment=True)
        terms = design.standard[data.observations]
        totals: Floats
        if self.target == "nominal":
            totals = (arm.sample_weights * arm.nominal) @ terms
        else:
            totals = known_target(data).totals(design.standard)
        # The first term is the constant. Its total is the population's size, and it must be met exactly.
        size = totals[..., :1]
        tolerances = np.full(terms.shape[1], self.tolerance)
        tolerances[0] = 0.0
        slack = tolerances * size
        return Rows(terms, totals - slack, totals + slack, design.standard_names)

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("tolerance", self.tolerance, start=0.0)

    @property
    def assumption(self) -> str:
        terms = "the covariates" if self.terms is None else "these terms"
        text = f"the true weights balance {terms}"
        if self.target == "nominal":
            text += " as the nominal weights do"
        if self.tolerance:
            text += f" within {self.tolerance:g} standard deviations"
        return text

    def _description(self, labels: Labels) -> Description:
        if not isinstance(self.terms, Terms):
            return Description("estimating equations", "Tang et al., 2025")
        terms = labels.terms(self.terms) or "the constant alone"
        return Description(f"estimating equations in {terms}", "Tang et al., 2025")
