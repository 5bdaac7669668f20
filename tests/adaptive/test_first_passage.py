import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats

import diffrax_splitting as dsp

from ..helpers import OSCILLATOR, RUNTIME_ERROR, Wave, assert_mean, final, keys, sde


def passage(terms, y0, t1, distance, controller, count, shape=()):
    """Whether each path reached the boundary, and the time and state at its end."""

    def solve(key):
        solution = dfx.diffeqsolve(
            terms(dsp.LevyTree(0, t1, None, shape, key)),
            *(dsp.ShiftedRalston(), 0, t1, None, y0),
            stepsize_controller=controller,
            event=dfx.Event(lambda t, y, args, **_: distance(t, y, args) <= 0),
        )
        return solution.event_mask, solution.ts[0], solution.ys[0]

    return jax.jit(lambda keys: jax.lax.map(solve, keys, batch_size=100))(keys(count))


@pytest.mark.exhaustive
def test_one_barrier():
    def distance(t, y, args):
        return 1 - y

    terms = sde(lambda t, y, args: 0.3, lambda t, y, args: 1.0)
    controller = dsp.RuleController(dsp.boundary_rule(distance), dtmin=1e-6)
    hit, _, _ = passage(terms, 0.0, 1.0, distance, controller, 20_000)
    cdf = scipy.stats.norm.cdf
    assert_mean(hit, cdf(0.3 - 1) + np.exp(0.6) * cdf(-0.3 - 1))


@pytest.mark.exhaustive
def test_two_barriers_with_error_control_and_no_dtmin():
    def distance(t, y, args):
        return jnp.minimum(1 - y, y + 0.5)

    terms = sde(lambda t, y, args: 0.0, lambda t, y, args: 1.0)
    controller = dsp.DyadicController(0, 1e-3, rule=dsp.boundary_rule(distance))
    hit, times, ends = passage(terms, 0.0, 16.0, distance, controller, 2000)
    assert hit.all() and abs(jax.vmap(lambda y: distance(0, y, None))(ends)).mean() < 1e-4
    assert_mean(times, 1 / 2)
    assert_mean(ends > 0, 1 / 3)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_disc_in_float32(float32):
    def distance(t, y, args):
        return 1 - jnp.linalg.norm(y)

    identity = lx.DiagonalLinearOperator(jnp.ones(2))
    terms = sde(lambda t, y, args: 0 * y, lambda t, y, args: identity)
    controller = dsp.RuleController(dsp.boundary_rule(distance))
    _, times, _ = passage(
        terms, jnp.array([0.5, 0]), 4.0, distance, controller, 3000, (2,)
    )
    assert_mean(times, (1 - 0.5**2) / 2)


@pytest.mark.slow
def test_a_step_is_the_shorter_of_what_the_error_and_the_rule_allow():
    def steps(**options):
        solution = dfx.diffeqsolve(
            dfx.ODETerm(lambda t, y, args: jnp.exp(-10 * t)),
            *(dsp.ShiftedRalston(), 1, 0, None, 0.0),
            stepsize_controller=dsp.DyadicController(0, 1e-4, **options),
            saveat=dfx.SaveAt(t0=True, steps=True),
        )
        return -np.diff(solution.ts[np.isfinite(solution.ts)])

    free, ruled = steps(), steps(rule=lambda t, y, args: jnp.where(t > 0.5, 0.02, 1))
    assert free[0] == 1 / 16 and np.all(ruled[:32] == 1 / 64)
    assert np.array_equal(free[-20:], ruled[-20:]) and free[-1] < 1 / 64


@pytest.mark.parametrize(
    "distance, message",
    [
        (1.0, r"`distance` must be a function `distance\(t, y, args\)`"),
        (lambda y: y, "`distance` must be a function"),
        (lambda t, y, args: jnp.ones(2), r"one distance.*\[2\].*jnp.min"),
        (lambda t, y, args: y > 1, "one distance, a real number; got bool"),
        (lambda t, y, args: jnp.sqrt(-y), "negative one or NaN.*`distance`"),
    ],
)
def test_a_malformed_distance(untyped, distance, message):
    with pytest.raises((TypeError, *RUNTIME_ERROR), match=message):
        controller = dsp.DyadicController(1, 1, rule=dsp.boundary_rule(distance))
        terms = OSCILLATOR(Wave.of_shape(()))
        final(terms, dsp.ShiftedEuler(), 1.0, None, stepsize_controller=controller)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_leaky_neuron_needs_no_dtmax():
    def distance(t, y, args):
        return (1 - y) / 0.5

    terms = sde(lambda t, y, args: 1.2 - y, lambda t, y, args: 0.5)
    controller = dsp.RuleController(dsp.boundary_rule(distance), dtmin=1e-6)
    _, times, _ = passage(terms, 0.0, 64.0, distance, controller, 2000)
    # Siegert's formula.
    exact, _ = scipy.integrate.quad(
        lambda u: np.pi**0.5 * scipy.special.erfcx(-u), -2.4, -0.4
    )
    assert_mean(times, exact)


@pytest.mark.exhaustive
def test_hestons_chance_of_a_barrier_needs_no_dtmax():
    """With ρ = 0 the log price is W - V/2 in the time V = ∫v dt, drawn here exactly."""
    random, v, V, b = np.random.default_rng(0), np.full(50_000, 0.04), 0, np.log(1.2)
    scale, normal = 0.3**2 * -np.expm1(-1.5 / 200) / 6, scipy.stats.norm.cdf
    for _ in range(200):
        before, v = (
            v,
            scale
            * random.noncentral_chisquare(
                6 * 0.04 / 0.09, v * np.exp(-1.5 / 200) / scale
            ),
        )
        V += (before + v) / 400
    chances = normal((-b - V / 2) / V**0.5) + normal((V / 2 - b) / V**0.5) / 1.2

    def distance(t, y, args):
        return (b - jnp.log(y[0])) / jnp.sqrt(y[1] + 1e-3)

    def hits(key):
        return dfx.diffeqsolve(
            dsp.Heston(1.5, 0.04, 0.3, 0).terms(dsp.LevyTree(0, 1, None, (2,), key)),
            *(dsp.HestonSplitting(), 0, 1, None, (1.0, 0.04)),
            stepsize_controller=dsp.RuleController(
                dsp.boundary_rule(distance), dtmin=1e-6
            ),
            event=dfx.Event(lambda t, y, args, **_: distance(t, y, args) <= 0),
        ).event_mask

    with pytest.warns(UserWarning, match="held to 1/64"):
        hit = jax.lax.map(hits, keys(20_000), batch_size=100)
    assert_mean(hit, chances.mean(), 4.5 * chances.std() / len(chances) ** 0.5)


def test_a_rule_alone_warns_if_the_solver_has_no_estimate():
    controller = dsp.RuleController(dsp.boundary_rule(lambda t, y, args: 100 - y))
    with pytest.warns(UserWarning, match="does not control the solver's error.*dtmax"):
        solution = dfx.diffeqsolve(
            *(OSCILLATOR(Wave.of_shape(())), dsp.Strang(), 0, 1, None, 1.0),
            stepsize_controller=controller,
        )
    assert solution.stats["num_accepted_steps"] == 64


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_generous_last_time_does_not_move_the_boundary_in_float32(float32):
    def hit_time(key):
        terms = sde(lambda t, y, args: 1.0, lambda t, y, args: 1.0)
        solution = dfx.diffeqsolve(
            terms(dsp.LevyTree(0, 10_000, None, (), key)),
            dsp.ShiftedEuler(),
            t0=0,
            t1=10_000,
            dt0=None,
            y0=0.0,
            stepsize_controller=dsp.DyadicController(
                1e-3, 1e-3, rule=dsp.boundary_rule(lambda t, y, args: 1 - y)
            ),
            event=dfx.Event(lambda t, y, args, **_: y >= 1),
        )
        return solution.ts[0]

    assert_mean(jax.vmap(hit_time)(keys(2000)), 1)
