"""High order splitting methods for SDEs, and fast Brownian paths, for Diffrax."""

from . import _display, paths
from ._adjoint import ScanAdjoint
from ._advice import choose_solver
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
from ._methods.leapfrog import LevyLeapfrog
from ._methods.log_ode import StrangLogODE
from ._methods.sort import SORT
from ._models.cir import CIR, CIRSplitting
from ._models.fitzhugh_nagumo import FitzHughNagumo
from ._models.heston import Heston, HestonSplitting
from ._monte_carlo.convergence import ConvergenceStudy, convergence_study
from ._monte_carlo.ensemble import monte_carlo
from ._monte_carlo.multilevel import MultilevelEstimate, multilevel_monte_carlo
from ._monte_carlo.quasi import quasi_monte_carlo
from ._monte_carlo.running import Estimate
from ._pieces.conditions import OrderConditions, order_conditions
from ._solvers import citation as _citation
from ._terms.brackets import noise_commutes
from ._terms.fields import with_flow
from ._terms.ito import to_stratonovich
from ._terms.linear import linear_drift

__version__ = "0.2.0"

__all__ = [
    "CIR",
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
    "LevyAreaWithSwing",
    "LevyGrid",
    "LevyLeapfrog",
    "LevyTree",
    "LieTrotter",
    "MultilevelEstimate",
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
    "to_stratonovich",
    "with_flow",
]

_citation.register()
for _public in filter(callable, map(globals().get, __all__)):
    _display.plain_signature(_public)
