"""`with_kl`, against a Kalman filter."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first
from ..helpers import KEY, assert_close, assert_mean, ito, keys

RATE, SIGMA, NOISE = 1.5, 0.8, 0.3
TS, OBSERVED = np.array([0, 0.4, 0.5, 1.3, 2.0]), np.array([0.9, 1.2, -0.6, 0.3])
PRIOR = dsp.SDE(lambda t, y, args: -RATE * y, lambda t, y, args: SIGMA)


def transition(h):
    return jnp.exp(-RATE * h), SIGMA**2 * -jnp.expm1(-2 * RATE * h) / (2 * RATE)


def kalman():
    mean = variance = total = 0.0
    for h, x in zip(np.diff(TS), OBSERVED, strict=True):
        decay, added = transition(h)
        mean, variance = decay * mean, decay**2 * variance + added
        total += norm.logpdf(x, mean, (variance + NOISE**2) ** 0.5)
        gain = variance / (variance + NOISE**2)
        mean, variance = mean + gain * (x - mean), (1 - gain) * variance
    return total


def information():
    """The likelihood of each observation and all later ones, as exp(b y - a y² / 2)."""
    a = b = 0.0
    rows = []
    for h, x in zip(np.diff(TS)[::-1], OBSERVED[::-1], strict=True):
        rows.append((a := a + NOISE**-2, b := b + x * NOISE**-2))
        a, b = carried(a, b, h)
    return jnp.array(rows[::-1])


def carried(a, b, h):
    decay, added = transition(h)
    return a * decay**2 / (1 + a * added), b * decay / (1 + a * added)


def control(t, y, rows):
    i = jnp.searchsorted(TS[1:-1], t, "right")
    a, b = carried(*rows[i], jnp.take(TS, i + 1) - t)
    return SIGMA * (b - a * y)


def elbos(rows, steps, batch, solver=dsp.ShiftedRalston()):  # noqa: B008
    posterior = dsp.with_kl(PRIOR, control=control)
    ys, kl = dsp.solve(
        posterior, (0, 0), TS, batch, args=rows, steps=steps, solver=solver
    ).ys
    return norm.logpdf(OBSERVED[None], ys[:, 1:], NOISE).sum(1) - kl[:, -1]


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_best_control_reaches_the_likelihood_and_no_other_exceeds_it():
    best, worse = (elbos(x * information(), 200, keys(100_000)) for x in (1.0, 0.5))
    assert_mean(best, kalman())
    assert abs(best.mean() / kalman() - 1) < 0.01 and worse.mean() < kalman() - 0.1


@pytest.mark.exhaustive
def test_a_posterior_trained_at_coarse_steps_keeps_its_elbo_at_fine_ones():
    def gap(solver):
        optimiser = optax.adam(optax.cosine_decay_schedule(0.3, 400))

        def update(carry, key):
            rows, state = carry
            gradient = jax.grad(
                lambda x: -elbos(x, 30, jax.random.split(key, 256), solver).mean()
            )
            changes, state = optimiser.update(gradient(rows), state)
            return (rows + changes, state), None

        start = jnp.ones((4, 2))
        with jax.numpy_dtype_promotion("standard"):
            (rows, _), _ = jax.lax.scan(update, (start, optimiser.init(start)), keys(400))
        coarse, fine = (
            elbos(rows, 30, keys(100_000), solver),
            elbos(rows, 600, keys(100_000)),
        )
        assert fine.mean() < kalman() + 4.5 * fine.std() / len(fine) ** 0.5
        return abs(coarse.mean() - fine.mean())

    ours = gap(dsp.ShiftedRalston())
    assert ours < 0.015 * abs(kalman()) and ours < gap(dfx.Euler()) / 2


MATRIX = np.array([[1.0, 0.5], [0, 2], [1, 1]])


@pytest.mark.slow
@exhaustive_after_first(
    "prior, y0, solver",
    [
        (ito(jnp.sin, lambda y: MATRIX), np.ones(3), "ShiftedODE"),
        (
            ito(jnp.sin, lambda y: 2 + y**2 / 8, noise="diagonal"),
            np.ones(2),
            "ShiftedODE",
        ),
        (
            ito(jnp.sin, lambda y: jnp.where(y > 1, 2.0, 1.0), noise="diagonal"),
            np.ones(2),
            "ItoRungeKutta",
        ),
        (
            dsp.SDE(
                lambda t, y, args: {"x": y["v"], "v": -y["x"]},
                lambda t, y, args: {
                    "x": jnp.array([1, y["v"]]),
                    "v": jnp.array([0, 1.0]),
                },
                calculus="stratonovich",
            ),
            {"x": 1.0, "v": 0.0},
            "LevyLeapfrog",
        ),
    ],
    ids=["additive", "diagonal", "rough", "general"],
)
def test_a_drift_and_its_control_give_one_posterior(prior, y0, solver):
    def pushed(t, y, u):
        term = prior.terms(dsp.LevyGrid(0, 1, 1, (2,), KEY))
        return term.vf_prod(t, y, None, (1.0, u))

    def run(u, **form):
        solution = dsp.solve(
            dsp.with_kl(prior, **form), (y0, 0), TS, KEY, args=u, steps=8
        )
        assert solution.stats["solver"] == solver
        return solution.ys[1][-1], solution.ys

    u, expected = jnp.array([0.3, -0.4]), None
    for form in ({"control": lambda t, y, u: u}, {"drift": pushed}):
        gradient, (ys, kl) = jax.grad(run, has_aux=True)(u, **form)
        assert_close((kl, gradient), (TS / 8, 2 * u), 1e-9)
        assert_close(ys, expected := ys if expected is None else expected, 1e-9)


@pytest.mark.parametrize(
    "diffusion, noise", [(np.array([0, 1.0]), "diagonal"), (np.ones((2, 1)), None)]
)
def test_drifts_that_differ_outside_the_noise_have_no_finite_divergence(diffusion, noise):
    prior = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: diffusion, noise=noise)
    posterior = dsp.with_kl(prior, drift=lambda t, y, args: jnp.array([1e-3, 1]) - y)
    with pytest.warns(RuntimeWarning, match="left the finite numbers"):
        solution = dsp.solve(posterior, (np.zeros(2), 0), [0, 1], KEY, steps=4)
    assert solution.ys[1][1] == np.inf and solution.result == dfx.RESULTS.nonfinite


def test_misuse():
    with pytest.raises(ValueError, match="one of `drift` and `control`; got neither"):
        dsp.with_kl(PRIOR)
    posterior = dsp.with_kl(PRIOR, control=lambda t, y, args: jnp.ones(2))
    for y0, message in [
        (0.0, r"Start from `\(y0, 0.0\)`"),
        ((0, 0), "shape of the noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsp.solve(posterior, y0, [0, 1], KEY, steps=4)


def test_a_stiff_prior_stays_stable_under_a_control():
    prior = dsp.SDE(dsp.linear_drift(-1000.0), lambda t, y, args: 1.0)
    posterior = dsp.with_kl(prior, control=lambda t, y, args: 100.0)
    ys, kl = dsp.solve(posterior, (1.0, 0.0), [0, 1], keys(4000), dt=0.1).ys
    assert_mean(ys[:, 1], 0.1)
    assert_close(kl[:, 1], 5000)
