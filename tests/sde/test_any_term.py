"""Any term that Diffrax's `Heun` solves, with its own `contr`, `prod` or path."""

import math

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

import diffrax_splitting as dsp

from ..cases import by_solver
from ..helpers import (
    ANY_TERMS,
    DISTINCT,
    GENERAL,
    KEY,
    SOLVERS,
    Wave,
    assert_close,
    assert_mean,
    assert_orders,
    final,
    keys,
    problem,
    scheme,
    sde,
)

BM = dsp.LevyGrid(0, 1, 1 / 256, (), KEY)
W = float(BM.evaluate(0, 1))


class Own(dfx.AbstractTerm):
    """dy = field(y) d control, which ignores Diffrax's keywords."""

    field: object
    control: object

    def vf(self, t, y, args):
        return self.field(y)

    def contr(self, t0, t1, **kwargs):
        return self.control(t0, t1)

    def prod(self, vf, control):
        with jax.numpy_dtype_promotion("standard"):
            return vf * control


def linear(rate, control):
    return dfx.ControlTerm(lambda t, y, args: rate * y, control)


def count(t0, t1):
    times = jnp.array([0.1, 0.35, 0.6, 0.9])
    return jnp.sum((t0 < times) & (times <= t1))


CLOCK = Own(lambda y: y, lambda s, t: 3 * (t**2 - s**2))
SMOOTH = Wave.of_shape(())


@pytest.mark.slow
@by_solver("name", ANY_TERMS)
def test_a_clock_jumps_data_and_hidden_noise_have_heuns_limit(name):
    knots = jnp.linspace(0, 1, 257)
    data = dfx.LinearInterpolation(knots, jnp.cumsum(jr.normal(KEY, (257,))) / 50)
    terms = dfx.MultiTerm(
        Own(lambda y: y / 3, CLOCK.control),
        Own(lambda y: jnp.sin(y) - y / 2, count),
        dfx.ControlTerm(lambda t, y, args: jnp.cos(y), data),
        Own(lambda y: jnp.cos(y) / 4, lambda s, t: SMOOTH.evaluate(s, t)),
        dfx.ControlTerm(lambda t, y, args: 0.3, SMOOTH),
    )
    for t0, t1 in jnp.array([[0.0, 1.0], [1.0, 0.0]]):
        dt = (t1 - t0) / 4096
        with jax.numpy_dtype_promotion("standard"):
            expected = final(terms, dfx.Heun(), 1.0, dt, t0, t1)
        assert_close(final(terms, ANY_TERMS[name], 1.0, dt, t0, t1), expected, 1e-3)


@pytest.mark.parametrize("solver", [dsp.HighOrderStrang(), dfx.Heun()])
def test_to_stratonovich_keeps_a_terms_own_control(solver):
    terms = dsp.to_stratonovich(dfx.MultiTerm(CLOCK, linear(0.5, BM)))
    assert_close(jnp.log(final(terms, solver, 1.0, 1 / 256)), 3 + W / 2 - 1 / 8, 1e-3)


@pytest.mark.exhaustive
def test_to_stratonovich_corrects_noise_that_a_closure_hides():
    def logarithm(key):
        bm = dsp.LevyGrid(0, 1, 1 / 64, (), key)
        hidden = Own(lambda y: y / 4, lambda s, t: 2 * bm.evaluate(s, t))
        terms = dsp.to_stratonovich(dfx.MultiTerm(hidden, linear(0.5, bm)))
        return jnp.log(final(terms, dsp.Strang(), 1.0, 1 / 64)) - bm.evaluate(0, 1)

    assert_mean(jax.vmap(logarithm)(keys(200)), -1 / 2, allowance=1 / 64)


@pytest.mark.exhaustive
def test_signals_have_order_one_and_an_own_control_of_time_loses_nothing():
    def terms(control):
        noise = sde(lambda t, y, args: 0 * y, lambda t, y, args: 1 + jnp.cos(y) / 2)
        return lambda bm: dfx.MultiTerm(Own(jnp.sin, control), noise(bm))

    solver, clock = dsp.HighOrderStrang(), terms(lambda s, t: t**2 - s**2)
    plain = sde(
        lambda t, y, args: 2 * t * jnp.sin(y), lambda t, y, args: 1 + jnp.cos(y) / 2
    )
    study = dsp.convergence_study(
        *(clock, {"clock": solver}, 0, 1, 1.0),
        key=KEY,
        steps=(16, 32, 64),
        reference=scheme(plain, dfx.SlowRK(), 1.0),
    )
    assert_orders(study, {"clock": 1.0})
    assert solver.strong_order(clock(BM)) == 1
    assert solver.strong_order(terms(lambda s, t: t - s)(BM)) == 1.5


@pytest.mark.slow
def test_mertons_jump_diffusion_against_his_series():
    rate, sigma, intensity, mean, sd = 0.05, 0.2, 1.5, -0.1, 0.3
    compensator = intensity * math.expm1(mean + sd**2 / 2)

    def payoff(key):
        keys = jr.split(key, 3)
        times = jnp.cumsum(jr.exponential(keys[0], (16,))) / intensity
        sizes = mean + sd * jr.normal(keys[1], (16,))
        jumps = linear(
            1, lambda s, t: jnp.where((s < times) & (times <= t), sizes, 0).sum()
        )
        terms = dfx.MultiTerm(
            dfx.ODETerm(lambda t, y, args: (rate - compensator) * y),
            linear(sigma, dsp.LevyGrid(0, 1, 1 / 4, (), keys[2])),
            dsp.with_flow(jumps, lambda t, y, args, jump: y * jnp.exp(jump)),
        )
        price = final(dsp.to_stratonovich(terms), dsp.HighOrderStrang(), 1.0)
        return math.exp(-rate) * jnp.maximum(price - 1, 0)

    n = np.arange(30)
    centre = rate - compensator - sigma**2 / 2 + n * mean
    width, cdf = np.sqrt(sigma**2 + n * sd**2), scipy.stats.norm.cdf
    calls = np.exp(centre + width**2 / 2) * cdf(centre / width + width) - cdf(
        centre / width
    )
    expected = math.exp(-rate) * scipy.stats.poisson.pmf(n, intensity) @ calls
    assert_mean(jax.jit(jax.vmap(payoff))(keys(200_000)), expected)


def test_adaptive_steps_find_a_jump():
    terms = dfx.MultiTerm(dfx.ODETerm(lambda t, y, args: -y), Own(jnp.ones_like, count))
    controller = dsp.DyadicController(0, 1e-6)
    y = final(terms, dsp.HighOrderStrang(), 0.0, None, stepsize_controller=controller)
    assert_close(y, np.exp(np.array([0.1, 0.35, 0.6, 0.9]) - 1).sum(), 5e-5)


class Bare(dfx.AbstractBrownianPath):
    """A user's path with no `shape`."""

    inner: object
    levy_area = dfx.SpaceTimeTimeLevyArea
    t0, t1 = 0, 1

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        return self.inner.evaluate(t0, t1, left, use_levy)


class WithTuple(Bare):
    @property
    def shape(self):
        return self.inner.shape.shape


@by_solver("name", DISTINCT)
def test_a_users_own_brownian_path(name):
    terms, y0, shape = problem(name)
    bm, solver, y0 = Wave.of_shape(shape), SOLVERS[name], jax.tree.map(jnp.asarray, y0)

    def step(bm):
        state = solver.init(terms(bm), 0.0, 0.5, y0, None)
        return solver.step(terms(bm), 0.0, 0.5, y0, None, state, False)[0]

    assert_close([step(Bare(bm)), step(WithTuple(bm))], [step(bm)] * 2)


def test_a_path_that_knows_nothing_of_levy_areas():
    class Plain(Bare):
        levy_area = dfx.BrownianIncrement

        def evaluate(self, t0, t1=None, left=True):
            return self.inner.evaluate(t0, t1)

    terms = dsp.to_stratonovich(linear(1, Plain(BM)))
    assert_close(jnp.log(final(terms, dsp.Strang(), 1.0, 1 / 256)), W - 1 / 2, 1e-4)


@pytest.mark.slow
@by_solver("name", [x for x in DISTINCT if x in GENERAL])
def test_a_control_term_with_its_own_product(name):
    class Elementwise(dfx.ControlTerm):
        def prod(self, vf, control):
            return vf * control

    bm, y0 = dsp.LevyGrid(0, 1, 1 / 256, (3,), KEY), jnp.arange(1.0, 4)
    terms = dsp.to_stratonovich(Elementwise(lambda t, y, args: y / 2, bm))
    expected = y0 * jnp.exp(bm.evaluate(0, 1) / 2 - 1 / 8)
    # The splittings are exact here but for their ODE steps. The leapfrog has order 1.
    dt = 2.0**-15 if name == "LevyLeapfrog" else 1 / 256
    assert_close(final(terms, GENERAL[name], y0, dt, max_steps=None), expected, 1e-5)


@pytest.mark.parametrize("name", DISTINCT)
def test_the_minimal_levy_area_is_enough_and_no_less_is(name):
    terms, y0, shape = problem(name)
    solver, areas = SOLVERS[name], [dfx.Heun(), dfx.ShARK(), dfx.ShOULD()]
    areas = [
        getattr(x, "minimal_levy_area", dfx.AbstractBrownianIncrement) for x in areas
    ]

    def trace(area):
        bm = dsp.LevyGrid(0, 1, 0.25, shape, KEY, area)
        eqx.filter_eval_shape(final, terms(bm), solver, y0)

    trace(solver.minimal_levy_area)
    for area in areas[: areas.index(solver.minimal_levy_area)]:
        with pytest.raises(ValueError, match="needs the Lévy area"):
            trace(area)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Complex dtype support")
def test_complex_noise_is_two_real_coordinates_of_half_the_variance():
    shape = jax.ShapeDtypeStruct((), jnp.complex128)
    bm, real = (dsp.LevyGrid(0, 1, 0.25, x, KEY) for x in (shape, (2,)))
    assert_close(bm.evaluate(0.1, 0.7), np.dot(real.evaluate(0.1, 0.7), [1, 1j]) / 2**0.5)

    def parts(t, y, args):
        z = jnp.sin(jax.lax.complex(*y))
        return jnp.array([[z.real, -z.imag], [z.imag, z.real]]) / 8**0.5

    for variant in ("swing", "cubic"):
        solver = dsp.HighOrderStrang(variant)
        terms = sde(lambda t, z, args: -z, lambda t, z, args: jnp.sin(z).conj() / 2)(bm)
        z = final(dsp.to_stratonovich(terms), solver, 1 + 0.5j)
        # A holomorphic diffusion has no Itô correction.
        y = final(sde(lambda t, y, args: -y, parts)(real), solver, jnp.array([1, 0.5]))
        assert_close((z.real, z.imag), tuple(y))


@pytest.mark.slow
def test_flows_of_noises_on_one_path_cost_no_order():
    def terms(bm):
        shift = dfx.ControlTerm(lambda t, y, args: 1.0, bm)
        return dfx.MultiTerm(
            dsp.with_flow(linear(0.5, bm), lambda t, y, args, w: y * jnp.exp(w / 2)),
            dsp.with_flow(shift, lambda t, y, args, w: y + w),
        )

    study = dsp.convergence_study(
        *(terms, {"flows": dsp.HighOrderStrang()}, 0, 1, 1.0),
        key=KEY,
        reference=lambda bm, dt: 3 * jnp.exp(bm.evaluate(0, 1) / 2) - 2,
    )
    assert_orders(study, {"flows": 2.0})
