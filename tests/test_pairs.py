"""Solvers, paths, adjoints and precisions, crossed on an SDE with an exact solution.

Every pair of values of two factors meets in the cases that CI runs. `make test-all` runs
the whole product.
"""

import itertools

import diffrax as dfx
import jax
import jax.numpy as jnp
import pytest

import diffrax_splitting as dsp

from .helpers import KEY, assert_close

SOLVERS = {
    "splitting": (dsp.HighOrderStrang(), "stratonovich"),
    "ito": (dsp.ItoRungeKutta(), "ito"),
    "wrapped": (
        dsp.Substeps(dsp.AfterStep(dsp.LevyLeapfrog(), lambda t, y, args: y), 2),
        "stratonovich",
    ),
}
PATHS = {
    "grid": lambda: dsp.LevyGrid(0, 1, 1 / 256, (), KEY),
    "tree": lambda: dsp.LevyTree(0, 1, None, (), KEY),
    "diffrax": lambda: dfx.VirtualBrownianTree(
        0, 1, 1 / 1024, (), KEY, dfx.SpaceTimeLevyArea
    ),
}
ADJOINTS = {
    "checkpoints": dfx.RecursiveCheckpointAdjoint(),
    "scan": dsp.ScanAdjoint(),
    "forward": dfx.ForwardMode(),
}


def cases():
    factors = (SOLVERS, PATHS, ADJOINTS, (32, 64))
    for case in itertools.product(*map(enumerate, factors)):
        (solver, path, adjoint, bits), names = zip(*case, strict=True)
        # Two orthogonal Latin squares, which together cover every pair.
        is_paired = adjoint == (solver + path) % 3 and bits == min(
            (solver + 2 * path) % 3, 1
        )
        yield pytest.param(
            *names, marks=pytest.mark.slow if is_paired else pytest.mark.exhaustive
        )


def test_the_chosen_cases_hold_every_pair():
    every = [case.values for case in cases()]
    chosen = [case.values for case in cases() if case.marks[0].name != "exhaustive"]
    for i, j in itertools.combinations(range(4), 2):
        assert {(x[i], x[j]) for x in chosen} == {(x[i], x[j]) for x in every}


@pytest.mark.filterwarnings("ignore:.*is not marked as converging")  # Two wrappers deep.
@pytest.mark.parametrize("solver, path, adjoint, bits", list(cases()))
def test_a_value_and_its_derivative_are_those_of_the_closed_form(
    solver, path, adjoint, bits
):
    method, calculus = SOLVERS[solver]
    with jax.enable_x64(bits == 64):
        bm = PATHS[path]()

        def solved(sigma):
            sde = dsp.SDE(
                lambda t, y, args: -y, lambda t, y, args: sigma * y, calculus=calculus
            )
            options = {"adjoint": ADJOINTS[adjoint], "max_steps": 256}
            return dfx.diffeqsolve(
                sde.terms(bm), method, 0, 1, 1 / 256, 1.0, **options
            ).ys[0]

        def exact(sigma):
            return jnp.exp(
                -1
                - float(calculus == "ito") * sigma**2 / 2
                + sigma * bm.evaluate(0.0, 1.0)
            )

        differentiate = jax.jacfwd if adjoint == "forward" else jax.jacrev
        derivative, value = differentiate(lambda x: (solved(x),) * 2, has_aux=True)(0.3)
        assert value.dtype.itemsize * 8 == bits
        assert_close((value, derivative), jax.value_and_grad(exact)(0.3), 2e-3)
