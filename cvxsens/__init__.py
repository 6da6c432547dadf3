"""Sensitivity analysis for observational studies, as composable convex constraint sets.

Everything public is named here. The submodules, other than `datasets`, may change between releases.
"""

from cvxsens import datasets
from cvxsens._version import __version__
from cvxsens.arms.contrasts import Contrast, Policy
from cvxsens.arms.populations import Overlap, Trimmed
from cvxsens.arms.statistics import Quantile, RestrictedMean, Risk
from cvxsens.arms.transport import Target
from cvxsens.arms.view import Arm
from cvxsens.data.terms import polynomial
from cvxsens.errors import (
    BootstrapWarning,
    CvxsensError,
    CvxsensWarning,
    DataError,
    InfeasibleError,
    ModelError,
    OverlapWarning,
    SolverError,
    UnboundedError,
)
from cvxsens.models.base import ConstraintSet, SensitivityParameter
from cvxsens.models.divergence import Divergence
from cvxsens.models.estimating_equations import EstimatingEquations
from cvxsens.models.function import constraint, joint_constraint
from cvxsens.models.lipschitz import Lipschitz
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.models.positivity import Positivity
from cvxsens.models.quantile_balancing import QuantileBalancing
from cvxsens.models.risk_ratio import RiskRatio
from cvxsens.models.structure import Box, Lazy, Linear, Rows
from cvxsens.models.variance_ratio import VarianceRatio
from cvxsens.nuisance.balancing import EntropyBalancing, StableBalancing
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.propensity import Propensity
from cvxsens.nuisance.regression import ContinuationRatio
from cvxsens.results.amplification import Amplification
from cvxsens.results.bounds import Bounds
from cvxsens.results.calibration import Calibration
from cvxsens.results.conditional_effects import ConditionalEffects
from cvxsens.results.contour import Contour
from cvxsens.results.curves import Curves
from cvxsens.results.exploration import Exploration
from cvxsens.results.membership import Membership
from cvxsens.results.pooling import pool
from cvxsens.results.sensitivity_value import SensitivityValue
from cvxsens.results.sharp import SharpTable
from cvxsens.results.subgroups import Subgroups
from cvxsens.results.table import BoundsTable
from cvxsens.study import Study, compare_solvers

__all__ = [
    "Amplification",
    "Arm",
    "BootstrapWarning",
    "Bounds",
    "BoundsTable",
    "Box",
    "Calibration",
    "ConditionalEffects",
    "ConstraintSet",
    "ContinuationRatio",
    "Contour",
    "Contrast",
    "Curves",
    "CvxsensError",
    "CvxsensWarning",
    "DataError",
    "Divergence",
    "EntropyBalancing",
    "EstimatingEquations",
    "Exploration",
    "Given",
    "InfeasibleError",
    "Lazy",
    "Linear",
    "Lipschitz",
    "Membership",
    "ModelError",
    "OddsRatio",
    "Overlap",
    "OverlapWarning",
    "Policy",
    "Positivity",
    "Propensity",
    "Quantile",
    "QuantileBalancing",
    "RestrictedMean",
    "Risk",
    "RiskRatio",
    "Rows",
    "SensitivityParameter",
    "SensitivityValue",
    "SharpTable",
    "SolverError",
    "StableBalancing",
    "Study",
    "Subgroups",
    "Target",
    "Trimmed",
    "UnboundedError",
    "VarianceRatio",
    "__version__",
    "compare_solvers",
    "constraint",
    "datasets",
    "joint_constraint",
    "polynomial",
    "pool",
]
