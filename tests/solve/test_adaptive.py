import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import KEY, assert_close, assert_mean, ito, keys, rms, root

TS = np.array([0, 0.3, 0.3, 0.77, 1])
SMOOTH = ito(lambda y: jnp.sin(y) - y / 2, lambda y: 1 + jnp.cos(y) / 2)


@pytest.mark.slow
def test_the_error_follows_the_tolerance_at_any_saved_times():
    def fine(key):
        cells = np.unique(TS)
        ts = np.append(np.linspace(cells[:-1], cells[1:], 256, False).T, 1)
        bm = dsp.LevyGrid.from_times(TS, (), key)
        return dsp.solve(SMOOTH, 1.0, ts, bm, steps=768).ys[
            np.array([0, 256, 256, 512, 768])
        ]

    reference = jax.vmap(fine)(keys(50))
    for tolerance in (1e-3, 1e-4, 1e-5):
        solution = dsp.solve(SMOOTH, 1.0, TS, keys(50), rtol=0, atol=tolerance)
        assert tolerance / 10 < rms((solution.ys - reference)[:, -1]) < 3 * tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    "sde, y0, tolerance, mean",
    [
        (ito(lambda y: y / 2, lambda y: y), 1.0, 1e-2, np.exp(0.5)),
        (
            ito(lambda y: 1 - y, lambda y: jnp.array([root(y), 1])),
            2.0,
            5e-2,
            1 + np.exp(-1),
        ),
        (dsp.CIR(1, 1, 1.5), 2.0, 1e-2, 1 + np.exp(-1)),
    ],
    ids=["smooth", "rough", "CIR"],
)
def test_adaptive_steps_add_no_bias(sde, y0, tolerance, mean):
    options = {"rtol": tolerance, "atol": tolerance}
    assert_mean(dsp.solve(sde, y0, [0, 1], keys(20_000), **options).ys[:, 1], mean)


@pytest.mark.slow
def test_backwards_with_a_gradient_and_an_estimate_of_the_error():
    sde = dsp.SDE(lambda t, y, args: args * y, lambda t, y, args: y / 2, calculus="ito")

    def end(rate):
        options = {"rtol": 1e-6, "atol": 0, "max_steps": 200, "estimate_error": True}
        solution = dsp.solve(sde, 1.0, TS[::-1], KEY, args=rate, **options)
        return solution.ys[-1], solution.stats["error"][-1]

    exact = jnp.exp(1 / 8 - 0.3 - dsp.LevyGrid.from_times(TS, (), KEY).evaluate(0, 1) / 2)
    (value, error), gradient = jax.value_and_grad(end, has_aux=True)(0.3)
    assert_close((value, gradient), (exact, -exact), 1e-5)
    assert 0 < error < 1e-5


def test_the_controllers_steps_end_on_its_times():
    controller = dsp.DyadicController(0, 1e-3, per="solve", ts=[0.3, 0.77])
    terms = SMOOTH.terms(dsp.LevyGrid.from_times(TS, (), KEY))
    solution = dfx.diffeqsolve(
        *(terms, dsp.ItoRungeKutta(), 0, 1, None, 1.0),
        stepsize_controller=controller,
        saveat=dfx.SaveAt(steps=True),
    )
    ends = solution.ts[np.isfinite(solution.ts)]
    assert {0.3, 0.77, 1.0} <= set(ends.tolist())
    shares = np.log2(np.diff(ends[(ends >= 0.3) & (ends <= 0.77)]) / 0.47)
    assert_close(shares, np.round(shares), 1e-8)
    with pytest.raises(ValueError, match="'step' or 'solve'"):
        dsp.DyadicController(0, 1, per="path")
