"""What a diffusion means, and bad input."""

import collections

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pandas as pd
import pytest

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import (
    KEY,
    OSCILLATOR,
    RUNTIME_ERROR,
    Wave,
    assert_close,
    assert_mean,
    final,
    ito,
    keys,
)

SCALES = np.array([0.2, 0.4])


def ends(diffusion, y0=SCALES, key=KEY, **options):
    sde = ito(lambda y: 0.0, diffusion, **options)
    return jax.tree.map(
        lambda x: x[..., 1, :] if x.ndim > 1 else x[1],
        dsp.solve(sde, y0, [0, 1], key, steps=64).ys,
    )


@pytest.mark.quick
def test_the_forms_of_a_diffusion_agree_with_the_closed_form():
    W = dsp.LevyGrid(0, 1, 1 / 64, (2,), KEY).evaluate(0, 1)
    own, shared = (
        SCALES * np.exp(SCALES * x - SCALES**2 / 2) for x in (W, np.asarray(W)[0])
    )
    assert_close(ends(lambda y: SCALES * y, noise="diagonal"), own, 1e-6)
    assert_close(ends(lambda y: lx.DiagonalLinearOperator(SCALES * y)), own, 1e-6)
    assert_close(ends(lambda y: jnp.diag(SCALES * y)), own, 1e-3)
    assert_close(ends(lambda y: SCALES * y, noise="scalar"), shared, 1e-6)
    for noise, expected in (("diagonal", own), ("scalar", shared)):
        pair = ends(lambda y: (0.2 * y[0], 0.4 * y[1]), (0.2, 0.4), noise=noise)
        assert_close(np.array(pair), expected, 1e-6)
    singular = ends(lambda y: SCALES * y, noise="diagonal", correlation=np.ones((2, 2)))
    assert_close(singular, shared, 1e-6)


def test_two_correlated_assets():
    correlation = np.array([[1, -0.6], [-0.6, 1]])
    ys = ends(
        lambda y: SCALES * y,
        np.ones(2),
        keys(20_000),
        noise="diagonal",
        correlation=correlation,
    )
    assert_mean(ys, 1)
    logs = (np.log(ys) + SCALES**2 / 2) / SCALES
    assert_mean(logs[:, :, None] * logs[:, None], correlation)


def test_terms_know_their_calculus():
    terms = ito(lambda y: y, lambda y: y).terms(Wave.of_shape(()))
    with pytest.raises(ValueError, match="got Itô terms.*to_stratonovich"):
        final(terms, dsp.HighOrderStrang(), 1.0)
    additive = ito(lambda y: y, lambda y: 1.0).terms(Wave.of_shape(()))
    assert np.isfinite(final(additive, dsp.ShiftedRalston(), 1.0))


def field(t, y, args):
    return y


STRATONOVICH = dsp.SDE(field, field, calculus="stratonovich")


@pytest.mark.quick
@pytest.mark.parametrize(
    "changes, message",
    [
        ({"sde": dsp.SDE(field, field)}, "none was given. Pass `calculus='ito'`"),
        ({"y0": np.ones(2)}, "`noise` must be said"),
        (
            {"sde": ito(lambda y: y, lambda y: jnp.ones(3)), "y0": np.ones(2)},
            r"\(3,\).*\(2,\)",
        ),
        (
            {"sde": ito(lambda y: jnp.ones(3), lambda y: y)},
            r"drift must.*\(\); got \(3,\)",
        ),
        ({"sde": ito(abs, abs, correlation=np.eye(2))}, "each of the 1 Brownian"),
        ({"ts": [0, 2, 1]}, "finite and monotone"),
        ({"ts": [0, np.nan]}, "finite and monotone"),
        ({"ts": [0, np.inf]}, "finite and monotone"),
        ({"ts": 1.0}, "two or more real times"),
        ({"ts": [0, 1, 2], "steps": 1}, "at least the number of gaps.*2; got 1"),
        ({"steps": None}, "one of `dt`.*got none"),
        ({"dt": 0.1}, "got dt and steps"),
        ({"steps": None, "rtol": 0.1}, "both `rtol` and `atol`.*got rtol"),
        ({"steps": None, "dt": -0.1}, "`dt` must be positive"),
        ({"steps": 1e3}, "Python integer"),
        ({"key": 0}, r"jax.random.key\(seed\)"),
        ({"sde": OSCILLATOR}, "needs the `shape`"),
        ({"sde": dfx.ODETerm(field)}, "must be an `SDE`"),
        ({"shape": ()}, "Leave it out"),
        ({"solver": dfx.Euler()}, "solves Itô SDEs; got a Stratonovich one"),
        ({"solver": dfx.Euler}, "must be a solver"),
        ({"sde": ito(abs, jnp.sqrt), "ts": [1, 0]}, "times decrease"),
    ],
)
def test_bad_input(changes, message, untyped):
    arguments = {"sde": STRATONOVICH, "y0": 1.0, "ts": [0, 1], "key": KEY, "steps": 4}
    with pytest.raises((ValueError, TypeError), match=message):
        dsp.solve(**arguments | changes)


def test_bad_input_that_is_traced():
    run = jax.jit(lambda ts: dsp.solve(STRATONOVICH, 1.0, ts, KEY, steps=1).ys)
    for ts, message in [([0.0, 1, 0], "monotone"), ([0.0, 1, 2], "number of gaps")]:
        with pytest.raises(RUNTIME_ERROR, match=message):
            run(np.array(ts)).block_until_ready()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"calculus": "Ito"}, "'ito' or 'stratonovich'; got 'Ito'"),
        ({"noise": "general"}, "'diagonal' or 'scalar'"),
        *(
            ({"correlation": x}, "symmetric matrix with 1 on its diagonal")
            for x in (
                0.5,
                [[1, 2], [2, 1]],
                [[1, 0.5], [0, 1]],
                2 * np.eye(2),
                [[np.nan]],
            )
        ),
    ],
)
def test_a_bad_sde(options, message):
    with pytest.raises(ValueError, match=message):
        dsp.SDE(field, field, **options)


def test_correlated_noise_refuses_a_path_of_another_shape():
    correlated = dsp.SDE(
        lambda t, y, args: -y,
        lambda t, y, args: 1.0,
        noise="diagonal",
        correlation=np.eye(2),
    )
    terms = correlated.terms(dsp.LevyGrid(0, 1, 0.5, (1, 2), KEY))
    with pytest.raises(ValueError, match=r"noise of shape \(2,\); got .* \(1, 2\)"):
        terms.vf_prod(0.0, jnp.ones(2), None, terms.contr(0.0, 0.5))


Triple = collections.namedtuple("Triple", "c a b")


@pytest.mark.parametrize("kind", [dict, slow(Triple)])
def test_the_labels_of_a_correlation_are_used(kind):
    names = ["b", "c", "a"]
    table = pd.DataFrame(np.eye(3), names, names)
    table.loc["b", "c"] = table.loc["c", "b"] = 1.0
    sde = ito(
        lambda y: 0.0, lambda y: 1.0, noise="diagonal", correlation=table.iloc[::-1]
    )
    ys = dsp.solve(sde, kind(a=0.0, b=0.0, c=0.0), [0, 1], KEY, steps=1).ys
    ys = ys if kind is dict else ys._asdict()
    assert_close(ys["b"], ys["c"])
    assert ys["a"][-1] != ys["b"][-1]
    vector = dsp.solve(sde, np.zeros(3), [0, 1], KEY, steps=1).ys[-1]
    assert_close(vector[0], vector[1])


@pytest.mark.parametrize(
    "options",
    [{"steps": 3}, pytest.param({"rtol": 0.01, "atol": 0.01}, marks=pytest.mark.slow)],
)
def test_a_part_without_noise_draws_none_and_keeps_the_path(options):
    y0 = {"a": jnp.ones(50), "b": jnp.ones(2), "c": (1.0, 1.0)}

    def solve(of_a, of_c):
        sde = dsp.SDE(
            lambda t, y, args: {"a": 1.0, "b": -y["b"], "c": (y["b"][0], 0.0)},
            lambda t, y, args: {"a": of_a, "b": 0.5, "c": of_c},
            noise="diagonal",
        )
        return lambda key: dsp.solve(sde, y0, [0, 1], key, **options).ys

    silent, drawn = solve(None, None), solve(np.zeros(50), (np.zeros(()), np.zeros(())))
    assert_close(silent(KEY), drawn(KEY))
    assert_close(silent(KEY)["a"][-1], 2)
    assert ",54]" in str(jax.make_jaxpr(drawn)(KEY))
    assert ",54]" not in str(jax.make_jaxpr(silent)(KEY))


@pytest.mark.slow
def test_none_beside_a_matrix_and_a_zero_for_the_whole_state():
    def end(diffusion):
        sde = dsp.SDE(lambda t, y, args: (y[1], 0.0), lambda t, y, args: diffusion)
        return dsp.solve(sde, (jnp.zeros(2), jnp.ones(2)), [0, 1], KEY, steps=2).ys

    assert_close(end((None, np.ones((2, 3)))), end((np.zeros((2, 3)), np.ones((2, 3)))))
    assert_close(end(0.0)[0][-1], 1)
    with pytest.raises(ValueError, match="`None` for the whole state.*return `0.0`"):
        end(None)
