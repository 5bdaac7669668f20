"""High order splitting methods for SDEs, and fast Brownian paths, for Diffrax."""

from . import _display, paths
from ._adjoint import ScanAdjoint
from ._brownian.increments import LevyAreaWithSwing
from ._brownian.motion import LevyGrid, LevyTree
from ._controllers.dyadic import DyadicController, RuleController
from ._controllers.rules import boundary_rule
from ._methods.additive import ShiftedEuler, ShiftedRalston
from ._methods.exponential import ExponentialSplitting
from ._methods.general import (
    HighOrderStrang,
    LieTrotter,
    PathSplitting,
    ShiftedODE,
    Strang,
    StrangNinomiya,
)
from ._methods.ito_runge_kutta import ItoRungeKutta
from ._methods.leapfrog import LevyLeapfrog
from ._methods.log_ode import StrangLogODE
from ._methods.sort import SORT
from ._models.cir import CIR, CIRSplitting
from ._models.fitzhugh_nagumo import FitzHughNagumo
from ._models.heston import Heston, HestonSplitting
from ._models.kl import with_kl
from ._models.sde import SDE
from ._monte_carlo.convergence import ConvergenceStudy, convergence_study
from ._monte_carlo.ensemble import monte_carlo
from ._monte_carlo.multilevel import MultilevelEstimate, multilevel_monte_carlo
from ._monte_carlo.quasi import quasi_monte_carlo
from ._monte_carlo.running import Estimate
from ._pieces.conditions import OrderConditions, order_conditions
from ._solve.choice import choose_solver
from ._solve.front import solve
from ._solvers import citation as _citation
from ._solvers.on_levy_path import OnLevyPath
from ._solvers.substeps import Substeps
from ._terms.brackets import noise_commutes
from ._terms.fields import with_flow
from ._terms.ito import to_stratonovich
from ._terms.linear import linear_drift

__version__ = "0.3.0"

__all__ = [
    "CIR",
    "SDE",
    "SORT",
    "CIRSplitting",
    "ConvergenceStudy",
    "DyadicController",
    "Estimate",
    "ExponentialSplitting",
    "FitzHughNagumo",
    "Heston",
    "HestonSplitting",
    "HighOrderStrang",
    "ItoRungeKutta",
    "LevyAreaWithSwing",
    "LevyGrid",
    "LevyLeapfrog",
    "LevyTree",
    "LieTrotter",
    "MultilevelEstimate",
    "OnLevyPath",
    "OrderConditions",
    "PathSplitting",
    "RuleController",
    "ScanAdjoint",
    "ShiftedEuler",
    "ShiftedODE",
    "ShiftedRalston",
    "Strang",
    "StrangLogODE",
    "StrangNinomiya",
    "Substeps",
    "boundary_rule",
    "choose_solver",
    "convergence_study",
    "linear_drift",
    "monte_carlo",
    "multilevel_monte_carlo",
    "noise_commutes",
    "order_conditions",
    "paths",
    "quasi_monte_carlo",
    "solve",
    "to_stratonovich",
    "with_flow",
    "with_kl",
]

_citation.register()
for _public in filter(callable, map(globals().get, __all__)):
    _display.plain_signature(_public)
