"""Keeps old pickles opening, though they name private modules that have since moved."""

import importlib
import sys
import types

from ._analysis.walker import names_in

# The modules of past releases from which a pickle can name only what is public.
_PUBLIC = names_in(
    "_adjoint _methods.additive _methods.exponential _methods.general "
    "_methods.ito_runge_kutta _methods.leapfrog _methods.log_ode _methods.sort "
    "_monte_carlo.levels _pieces.conditions _solve.choice _solve.front "
    "_solvers.on_levy_path _solvers.substeps _terms.brackets _engine.conditions"
)
# And the others, with the modules that now hold their private names.
MODULES = dict.fromkeys(sorted(_PUBLIC), ()) | {
    # Of 0.3.0.
    "_between.inside": ["_dense.inside"],
    "_between.interpolation": ["_dense.interpolation"],
    "_between.program": ["_analysis.program"],
    "_between.tables": ["_dense.tables"],
    "_checks": ["_util.checks"],
    "_controllers.dyadic": ["_adaptive.whole_solve"],
    "_models.cir": ["_models.cir"],
    "_models.diffusion": ["_sde.diffusion"],
    "_models.heston": ["_models.heston"],
    "_models.kl": ["_sde.kl"],
    "_models.sde": ["_sde.sde"],
    "_solve.assembly": ["_solve.results"],
    "_solvers.wrappers": ["_solvers.wrappers.converting"],
    "_stepping.engine": ["_sde.interval"],
    "_terms.fields": ["_sde.fields", "_diffrax.terms"],
    "_terms.ito": ["_sde.ito"],
    "_terms.linear": ["_sde.linear"],
    # Of 0.4.0.
    "_engine.inside": ["_dense.inside"],
    "_engine.interpolation": ["_dense.interpolation"],
    "_engine.tables": ["_dense.tables"],
    "_tracing.program": ["_analysis.program"],
    # Of 0.5.0.
    "_controllers.base": ["_adaptive.controller"],
    "_controllers.lattice": ["_adaptive.lattice"],
    "_controllers.rules": ["_adaptive.rules"],
    "_controllers.whole_solve": ["_adaptive.whole_solve"],
    "_models.parameters": ["_model_parts.parameters"],
    "_models.square_root": ["_model_parts.square_root"],
    "_models.term_structure": ["_model_parts.term_structure"],
    "_solvers.converting": ["_solvers.wrappers.converting"],
    "_solvers.shifted_midpoint": ["_solvers.runge_kutta.shifted_midpoint"],
    "_solvers.stratonovich_midpoint": ["_solvers.runge_kutta.stratonovich_midpoint"],
}
# The private names that have changed. A module's table above says which one is meant.
_NAMES = {
    "Clock": ["Interval"],
    "_Diffusion": ["HestonDiffusion"],
    "_Drift": ["HestonDrift", "CheckedDrift"],
    "_Memory": ["History"],
    "_Name": ["SolverName"],
    "_Reversion": ["Reversion"],
    "_Volatility": ["Volatility"],
}


def _module(name: str) -> types.ModuleType:
    """The module of this name within the package. If it is gone, an empty one."""
    full_name = f"{__package__}.{name}"
    try:
        return importlib.import_module(full_name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(full_name, types.ModuleType(full_name))


def _forward(old: types.ModuleType, homes: list[types.ModuleType]) -> None:
    def find(name: str) -> object:
        for home in homes:
            for candidate in (name, *_NAMES.get(name, ())):
                if not name.startswith("__") and candidate in vars(home):
                    return vars(home)[candidate]
        raise AttributeError(f"module {old.__name__!r} has no attribute {name!r}")

    old.__getattr__ = find


def register() -> None:
    package = sys.modules[str(__package__)]  # It has every public name.
    for name, homes in MODULES.items():
        _module(name.partition(".")[0])
        _forward(_module(name), [*map(_module, homes), package])
