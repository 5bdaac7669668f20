"""High order splitting methods for SDEs, and fast Brownian paths, for Diffrax."""

from . import _moved, paths
from ._adaptive.controllers import DyadicController, RuleController
from ._adaptive.rules import boundary_rule
from ._adaptive.substeps import Substeps
from ._adjoint.scan_adjoint import ScanAdjoint
from ._brownian.increments import LevyAreaWithSwing
from ._brownian.motion import LevyGrid, LevyTree
from ._jumps.jumps import Jumps
from ._models.cir import CIR
from ._models.fitzhugh_nagumo import FitzHughNagumo
from ._models.heston import Heston
from ._monte_carlo.convergence import ConvergenceStudy, convergence_study
from ._monte_carlo.ensemble import monte_carlo
from ._monte_carlo.multilevel import multilevel_monte_carlo
from ._monte_carlo.multilevel_estimate import MultilevelEstimate
from ._monte_carlo.quasi import quasi_monte_carlo
from ._monte_carlo.running import Estimate
from ._protocol import citation as _citation
from ._sde.brackets import noise_commutes
from ._sde.fields import with_flow
from ._sde.ito import to_stratonovich
from ._sde.kl import with_kl
from ._sde.linear import linear_drift
from ._sde.sde import SDE
from ._solve.default_solver import choose_solver
from ._solve.given_noise import Normals
from ._solve.solve import solve
from ._solvers.cir_splitting import CIRSplitting
from ._solvers.exponential.exponential_splitting import ExponentialSplitting
from ._solvers.high_order_strang import HighOrderStrang
from ._solvers.other_splittings.heston_splitting import HestonSplitting
from ._solvers.other_splittings.levy_leapfrog import LevyLeapfrog
from ._solvers.other_splittings.lie_trotter import LieTrotter
from ._solvers.other_splittings.path_splitting import PathSplitting
from ._solvers.other_splittings.shifted_ode import ShiftedODE
from ._solvers.other_splittings.strang import Strang
from ._solvers.other_splittings.strang_log_ode import StrangLogODE
from ._solvers.other_splittings.strang_ninomiya import StrangNinomiya
from ._solvers.runge_kutta.ito_runge_kutta import ItoRungeKutta
from ._solvers.runge_kutta.shifted_midpoint import ShiftedMidpoint
from ._solvers.shifted_euler import ShiftedEuler
from ._solvers.shifted_ralston import ShiftedRalston
from ._solvers.sort import SORT
from ._solvers.wrappers.after_step import AfterStep
from ._solvers.wrappers.on_levy_path import OnLevyPath
from ._splitting.conditions import OrderConditions, order_conditions
from ._util import display as _display
from ._util import pickling as _pickling

__version__ = "0.6.0"

__all__ = [
    "CIR",
    "SDE",
    "SORT",
    "AfterStep",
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
    "Jumps",
    "LevyAreaWithSwing",
    "LevyGrid",
    "LevyLeapfrog",
    "LevyTree",
    "LieTrotter",
    "MultilevelEstimate",
    "Normals",
    "OnLevyPath",
    "OrderConditions",
    "PathSplitting",
    "RuleController",
    "ScanAdjoint",
    "ShiftedEuler",
    "ShiftedMidpoint",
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
_moved.register()
for _public in filter(callable, map(globals().get, __all__)):
    _display.plain_signature(_public)
    if isinstance(_public, type):
        _pickling.pickle_by_public_name(_public)
