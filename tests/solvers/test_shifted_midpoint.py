import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters.partial_eval import dce_jaxpr

import diffrax_splitting as dsp
from diffrax_splitting._analysis.walker import operations

from ..cases import slow, slow_after_first
from ..helpers import KEY, assert_close, assert_mean, ito, keys, rms, root, slope

SOLVER = dsp.ShiftedMidpoint()
COUNTS = np.array([16, 32, 64])


def solve(sde, y0, ts, key=KEY, **options):
    return dsp.solve(sde, y0, ts, key, solver=SOLVER, **options).ys


def ode(drift):
    return dsp.SDE(drift, lambda t, y, args: 0.0)


@pytest.mark.quick
@pytest.mark.parametrize("area", [dfx.SpaceTimeLevyArea, dfx.BrownianIncrement])
def test_it_is_the_rule_as_written(area):
    def f(t, y):
        return np.sin(t) - y**3

    def g(t, y):
        return 1 + t * y**2 / 4

    ts = np.array([0, 0.1, 0.3, 0.3, 0.45])
    bm = dsp.LevyGrid.from_times(ts, (), KEY, area)
    y = 0.7
    last = f(0, y)
    for t0, t1 in zip(np.unique(ts)[:-1], np.unique(ts)[1:], strict=True):
        inc = bm.evaluate(t0, t1, use_levy=True)
        h, t = t1 - t0, (t0 + t1) / 2
        m = y + h / 2 * last
        last = f(t, m + g(t, m) * (inc.W / 2 + getattr(inc, "H", 0)))
        y = y + h * last + g(t, m) * inc.W

    fields = (lambda t, y, args: jnp.sin(t) - y**3), (lambda t, y, args: g(t, y))
    assert_close(solve(dsp.SDE(*fields, calculus="ito"), 0.7, ts, bm, steps=3)[-1], y)


@pytest.mark.quick
@pytest.mark.parametrize("form", ["drift", "control"])
def test_a_step_evaluates_each_function_once(form):
    prior = ito(jnp.arcsinh, lambda y: 2 + jnp.arctan(y), noise="diagonal")
    pushed = {form: lambda t, y, args: jnp.sinh(y) + args[1]}
    posterior = dsp.with_kl(prior, **pushed)
    program = jax.make_jaxpr(
        lambda y: solve(posterior, (y, 0.0), [0, 1, 2], steps=2, inputs=np.ones(2))
    )
    live, _ = dce_jaxpr(program(np.ones(3)).jaxpr, [True, True])
    *_, loop = [x.params["jaxpr"] for x in operations(live) if x.primitive.name == "scan"]
    names = [x.primitive.name for x in operations(loop)]
    assert [names.count(name) for name in ("sinh", "asinh", "atan")] == [1, 1, 1]


@pytest.mark.parametrize("form", ["drift", slow("control")])
def test_the_divergence_between_two_geometric_motions(form):
    prior = ito(lambda y: 0.1 * y, lambda y: 0.5 * y)
    functions = {"drift": lambda t, y, args: -0.4 * y, "control": lambda t, y, args: -1.0}
    posterior = dsp.with_kl(prior, **{form: functions[form]})
    ys, kl = solve(posterior, (1.0, 0.0), [0, 1], keys(4000), steps=64)
    assert_mean(ys[:, -1], np.exp(-0.4))
    assert_mean(kl[:, -1], 1 / 2, allowance=1 / 64 / 8)


def flip(t, y, args):
    return -y


@slow_after_first("case", ["even", "uneven", "leaping", "inputs", "after_step"])
def test_order_2_without_noise(case):
    def error(count):
        ts = np.linspace(0, 1, count + 1)
        if case in ("uneven", "leaping"):
            ts[1::2] -= (0.5 if case == "uneven" else 0.95) / count
        if case == "inputs":
            decay = ode(lambda t, y, args: -args[1] * y)
            rates = np.array([2.0, -1.5])
            ys = solve(decay, 1.0, [0, 0.5, 1], steps=count, inputs=rates)
            return ys[-1] - np.exp(-1 / 4)
        hook = flip if case == "after_step" else None
        decay = ode(lambda t, y, args: -(1 + t) * y)
        return solve(decay, 1.0, ts, steps=count, after_step=hook)[-1] - np.exp(-3 / 2)

    assert abs(slope(1 / COUNTS, [error(int(n)) for n in COUNTS]) - 2) < 0.15


def test_a_short_pulse_is_not_carried_into_a_long_step():
    drug = ode(lambda t, y, args: args[1] - y)
    ys = solve(drug, 0.0, [0, 1e-3, 1], steps=5, inputs=np.array([1e3, 0]))
    assert_close(ys[-1], np.exp(-1), 0.02)


@pytest.mark.slow
def test_strong_orders_against_closed_forms():
    def errors(key):
        bm = dsp.LevyGrid(0, 1, 1 / 64, (), key)
        W = bm.evaluate(0, 1)
        # ∫W² dt is the first term that no step can know.
        fine = dsp.solve(
            additive, 1.0, [0, 1], bm, steps=256, solver=dsp.ShiftedRalston()
        ).ys[-1]
        exact = jnp.exp(0.1 - 1 / 8 + W / 2)
        return jnp.array(
            [
                [solve(sde, 1.0, [0, 1], bm, steps=int(n))[-1] - end for n in COUNTS]
                for sde, end in ((additive, fine), (geometric, exact))
            ]
        )

    additive = ito(jnp.sin, lambda y: 1.0)
    geometric = ito(lambda y: 0.1 * y, lambda y: y / 2)
    each = np.asarray(jax.vmap(errors)(keys(1000)))
    orders = [slope(1 / COUNTS, [rms(x) for x in row.T]) for row in each.swapaxes(0, 1)]
    assert_close(np.array(orders), np.array([1, 0.5]), 0.08)


@pytest.mark.slow
def test_a_linear_sde_has_its_mean_and_variance_to_order_2():
    """The step is linear in W and H, so its weights give its variance exactly."""
    decay = ito(lambda y: -y, lambda y: 1.0)

    def error(count):
        def end(W, H):
            bm = dsp.LevyGrid.from_increments(0, 1, W, KEY, H)
            return solve(decay, 1.0, [0, 1], bm, steps=count)[-1]

        of_W, of_H = jax.grad(end, (0, 1))(np.zeros(count), np.zeros(count))
        return (of_W**2 + of_H**2 / 12).sum() / count + np.expm1(-2) / 2

    assert abs(slope(1 / COUNTS[::2], [error(int(n)) for n in COUNTS[::2]]) - 2) < 0.15


def test_it_is_stable_up_to_half_of_eulers_step():
    decay = ode(lambda t, y, args: -args * y)
    ends = jax.vmap(lambda rate: solve(decay, 1.0, [0, 400], steps=400, args=rate)[-1])
    stable, unstable = abs(ends(np.array([0.97, 1.03])))
    assert stable < 1e-3 and unstable > 1e3


@slow_after_first(
    "diffusion",
    [lambda y: 1.5 + jnp.tanh(50 * y), lambda y: jnp.where(y > 0, 2.0, 0.5), root],
)
def test_a_steep_or_rough_diffusion_leaves_a_martingale(diffusion):
    sde = ito(lambda y: 0.0, diffusion)
    assert_mean(solve(sde, 0.1, [0, 1], keys(8000), steps=32)[:, -1], 0.1)


def test_stratonovich_noise_is_taken_only_if_it_is_additive():
    def sde(diffusion, calculus):
        return dsp.SDE(lambda t, y, args: -y, diffusion, calculus=calculus)

    ends = [
        solve(sde(lambda t, y, args: 1 + t, calculus), 1.0, [0, 1], steps=2)
        for calculus in ("ito", "stratonovich")
    ]
    assert_close(*ends)
    varying = sde(lambda t, y, args: y, "stratonovich")
    with pytest.raises(ValueError, match="`ShiftedMidpoint` solves Itô.*HighOrderStrang"):
        solve(varying, 1.0, [0, 1], steps=2)
    terms = varying.terms(dsp.LevyGrid(0, 1, 0.5, (), KEY))
    with pytest.raises(ValueError, match="`ShiftedMidpoint` solves Itô.*HighOrderStrang"):
        dfx.diffeqsolve(terms, SOLVER, 0, 1, 0.5, 1.0)
