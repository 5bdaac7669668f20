import diffrax as dfx
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import (
    ANY_TERMS,
    KEY,
    SOLVERS,
    Wave,
    final,
    langevin,
    problem,
    sde,
)

pytestmark = pytest.mark.quick
WITH_VARIANTS = (
    dsp.HighOrderStrang,
    dsp.ShiftedODE,
    dsp.ShiftedRalston,
    dsp.CIRSplitting,
)


NEED_W_ALONE = ("Strang", "LieTrotter", "ShiftedEuler", "ShiftedMidpoint")


@pytest.mark.parametrize("path", [dsp.LevyGrid, dfx.VirtualBrownianTree])
@pytest.mark.parametrize("name", [x for x in SOLVERS if x not in NEED_W_ALONE])
def test_a_missing_levy_area(name, path):
    terms, y0, shape = problem(name)
    bm = path(0, 1, 0.25, shape, KEY, dfx.BrownianIncrement)
    needed = (
        "SpaceTimeTimeLevyArea"
        if name in ("SORT", "ExponentialSplitting")
        else "SpaceTimeLevyArea"
    )
    who = type(getattr(SOLVERS[name], "solver", SOLVERS[name])).__name__
    message = f"{who}.*levy_area=BrownianIncrement.*levy_area=diffrax.{needed}"
    with pytest.raises(ValueError, match=message):
        final(terms(bm), SOLVERS[name], y0)


@pytest.mark.parametrize("solver", WITH_VARIANTS)
def test_variants(solver):
    with pytest.raises(ValueError, match="'quartic'.*'linear', 'swing', 'cubic'"):
        solver("quartic")
    terms, y0, shape = problem(solver.__name__)
    bm = dsp.LevyGrid(0, 1, 0.25, shape, KEY, dfx.SpaceTimeLevyArea)
    with pytest.raises(ValueError, match="levy_area=diffrax.SpaceTimeTimeLevyArea"):
        final(terms(bm), solver("cubic"), y0)


@pytest.mark.parametrize("name", ["ShiftedRalston", "ShiftedEuler"])
@pytest.mark.parametrize(
    "diffusion", [lambda y: y, lambda y: jnp.where(y > 0, 1.0, 2.0), jnp.sign]
)
def test_state_dependent_noise_for_an_additive_solver(name, diffusion):
    terms = sde(lambda t, y, args: -y, lambda t, y, args: diffusion(y))
    with pytest.raises(ValueError, match="needs additive noise.*HighOrderStrang"):
        final(terms(Wave.of_shape(())), SOLVERS[name], 1.0)


@pytest.mark.parametrize("name", ANY_TERMS)
@pytest.mark.parametrize("model", ["CIRSplitting", "HestonSplitting"])
def test_ito_terms_for_a_stratonovich_solver(name, model):
    terms, y0, shape = problem(model)
    with pytest.raises(ValueError, match="Itô terms.*to_stratonovich"):
        final(terms(Wave.of_shape(shape)), SOLVERS[name], y0)


@pytest.mark.parametrize(
    "name, model", [("CIRSplitting", "CIR"), ("HestonSplitting", "Heston")]
)
def test_other_terms_for_a_models_solver(name, model):
    own, y0, shape = problem(name)
    own = own(Wave.of_shape(shape))
    extra = dfx.MultiTerm(*own.terms, dfx.ODETerm(lambda t, y, args: y))
    for terms in (dsp.to_stratonovich(own, assume_smooth=True), extra, own.terms[0]):
        with pytest.raises(ValueError, match=rf"takes `{model}\(...\).terms\(bm\)`"):
            final(terms, SOLVERS[name], y0)


@pytest.mark.parametrize("name", ANY_TERMS)
@pytest.mark.parametrize(
    "diffusion, noise, message",
    [
        (jnp.ones(3), (3,), r"of shape \(3,\).*noise of shape \(3,\).*Diagonal"),
        (jnp.ones((3, 2)), (4,), r"of shape \(3, 2\).*noise of shape \(4,\)"),
        (jnp.ones(()), (), r"of shape \(\).*state of shape \(3,\)"),
        (
            lx.DiagonalLinearOperator(jnp.ones(3)),
            (),
            r"shape \(3,\).*noise of shape \(\)",
        ),
        (lx.DiagonalLinearOperator(jnp.ones(3)), (1,), r"noise of shape \(1,\)"),
    ],
)
def test_mismatched_shapes_are_never_broadcast(name, diffusion, noise, message):
    terms = sde(lambda t, y, args: -y, lambda t, y, args: diffusion)
    with pytest.raises(ValueError, match=message):
        final(terms(Wave.of_shape(noise)), SOLVERS[name], jnp.ones(3))


@pytest.mark.parametrize("name", [*ANY_TERMS, "SORT"])
@pytest.mark.parametrize(
    "mistake, message",
    [
        ({"gamma": np.eye(2)}, r"friction `gamma`.*\(2,\); got shape \(2, 2\).*Ralston"),
        ({"gamma": np.ones(3)}, r"friction `gamma`.*got shape \(3,\)"),
        ({"gamma": [[1, 0], [0, 1]]}, "friction `gamma` must be a scalar"),
        ({"u": np.eye(2)}, r"inverse mass `u`.*jnp.diag\(u\)"),
        ({"noise": ()}, r"position of shape \(2,\) and noise of shape \(\)"),
        ({"y0": np.ones(3)}, r"`y0 = \(x, v\)`.*got shape \(3,\)"),
        ({"y0": (np.ones(2), 0.0)}, r"got shape \(\(2,\), \(\)\).*zeros_like"),
    ],
)
def test_misshapen_langevin_input(name, mistake, message):
    given = {"gamma": 1.0, "u": 1.0, "noise": (2,), "y0": (np.ones(2),) * 2} | mistake
    make = langevin(given["gamma"], given["u"], lambda x, args: x)
    terms, solver, y0 = make(Wave.of_shape(given["noise"])), SOLVERS[name], given["y0"]
    with pytest.raises(ValueError, match=message):
        solver.init(terms, 0.0, 0.1, y0, None)
    # Diffrax refuses most of these first, in words that the manual quotes.
    either = (
        f"{message}|shapes of the arguments `gamma` and `u`|too many values to unpack"
    )
    for outer in (solver, dfx.HalfSolver(solver)):
        with pytest.raises((ValueError, RuntimeError), match=either):
            final(terms, outer, y0)


@pytest.mark.parametrize("name", ["SORT", "CIRSplitting", "HestonSplitting"])
def test_a_solver_of_special_terms_refuses_other_controls(name):
    terms, y0, shape = problem(name)
    jumps = dfx.ControlTerm(
        lambda t, y, args: y, lambda s, t: jnp.floor(t) - jnp.floor(s)
    )
    terms = dfx.MultiTerm(*terms(Wave.of_shape(shape)).terms, jumps)
    with pytest.raises(ValueError, match=f"`{name}` takes.*HighOrderStrang"):
        final(terms, SOLVERS[name], y0)


def test_unfit_inner_solvers(untyped):
    with pytest.raises(TypeError, match="`drift_solver` must be a Diffrax solver"):
        dsp.Strang(drift_solver="Kvaerno5")
    with pytest.raises(ValueError, match="converges to the wrong SDE"):
        dsp.Strang(noise_solver=dfx.Euler())
    with pytest.raises(ValueError, match="converges to the wrong SDE"):
        dsp.ShiftedODE(drift_solver=dfx.ImplicitEuler())
