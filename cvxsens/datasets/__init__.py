"""Public data sets, and simulated data whose true effect is known."""

from cvxsens.datasets._basit import basit_interval, simulate_basit
from cvxsens.datasets._bundled import lalonde, nhefs
from cvxsens.datasets._clusters import simulate_clusters
from cvxsens.datasets._panel import simulate_panel
from cvxsens.datasets._simulation import Simulation
from cvxsens.datasets._survey import simulate_survey
from cvxsens.datasets._survival import simulate_survival
from cvxsens.datasets._tang import simulate_tang
from cvxsens.datasets._trial import simulate_trial
from cvxsens.datasets._zhao import simulate_zhao, zhao_interval

__all__ = [
    "Simulation",
    "basit_interval",
    "lalonde",
    "nhefs",
    "simulate_basit",
    "simulate_clusters",
    "simulate_panel",
    "simulate_survey",
    "simulate_survival",
    "simulate_tang",
    "simulate_trial",
    "simulate_zhao",
    "zhao_interval",
]
