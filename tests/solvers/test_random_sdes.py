"""Every solver that takes a small random SDE agrees with a fine `Heun` solve."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import diffrax_splitting as dsp

from ..helpers import ADDITIVE, GENERAL, KEY, final

STATES = [
    np.float64(0.5),
    np.array([0.5, -1.0]),
    {"a": np.float64(1), "b": np.ones((1, 2))},
]
STEPS, FINE = 256, 4096


class Recorded(dfx.AbstractBrownianPath):
    """Our path on the steps of one solve, as a table, which compiles much faster."""

    table: dsp.LevyAreaWithSwing
    levy_area = dsp.LevyAreaWithSwing
    t0, t1 = 0, 1

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        index = jnp.round(t0 * len(self.table.dt)).astype(int)
        inc = jax.tree.map(lambda x: x[index], self.table)
        return inc if use_levy else inc.W


@eqx.filter_jit
def recorded(steps):
    bm, ts = dsp.LevyGrid(0, 1, 1 / STEPS, (2,), KEY), jnp.linspace(0, 1, steps + 1)
    return Recorded(
        jax.vmap(lambda s, t: bm.evaluate(s, t, use_levy=True))(ts[:-1], ts[1:])
    )


def build(y0, kinds, seed, timed, additive):
    flat, unravel = ravel_pytree(y0)
    weights = np.random.default_rng(seed).normal(
        size=(len(kinds), 2, flat.size, flat.size)
    )

    def term(kind, weights, bm):
        def field(t, y, column=0):
            is_fixed = additive and kind == "noise"
            x = flat if is_fixed else ravel_pytree(y)[0]
            return 0.5 * jnp.sin(weights[column] @ x + (2 * t if timed else 1))

        def operator(product, control):
            structure = jax.eval_shape(lambda: control)
            return lx.FunctionLinearOperator(lambda w: unravel(product(w)), structure)

        if kind == "drift":
            return dfx.ODETerm(lambda t, y, args: unravel(2 * field(t, y)))
        if kind == "noise":
            return dfx.ControlTerm(
                lambda t, y, args: operator(
                    lambda w: field(t, y) * w[0] + field(t, y, 1) * w[1], jnp.zeros(2)
                ),
                bm,
            )
        path = {"clock": lambda t: t**3, "jumps": lambda t: jnp.floor(2.7 * t)}[kind]
        return dfx.ControlTerm(
            lambda t, y, args: operator(lambda c: field(t, y) * c, jnp.zeros(())),
            lambda s, t: path(t) - path(s),
        )

    return lambda bm: dfx.MultiTerm(*map(term, kinds, weights, [bm] * len(kinds)))


@pytest.mark.exhaustive
@settings(max_examples=4, phases=[Phase.generate])
@given(
    st.sampled_from(STATES),
    st.lists(st.sampled_from(["drift", "noise", "clock", "jumps"]), max_size=2),
    st.integers(0, 1000),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_against_heun(y0, kinds, seed, timed, additive, backwards):
    terms = build(y0, [*kinds, "noise", "drift"], seed, timed, additive)
    t0, t1 = (1.0, 0.0) if backwards else (0.0, 1.0)

    def solve(solver, steps):
        y = final(terms(recorded(steps)), solver, y0, (t1 - t0) / steps, t0, t1)
        return ravel_pytree(y)[0]

    expected = solve(dfx.Heun(), FINE)
    for name, solver in (GENERAL | (ADDITIVE if additive else {})).items():
        # Noise that does not commute leaves an error of about √h / 8, or 0.008.
        assert np.max(abs(solve(solver, STEPS) - expected)) < 0.03, name
