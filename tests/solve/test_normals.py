"""`Normals`: a solve as a function of the numbers that it is given, and of no others."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.stats import norm

import diffrax_splitting as dsp

from ..cases import by_solver, slow
from ..helpers import KEY, SOLVERS, assert_close, assert_mean, ito, problem, rms, slope

WIENER = ito(lambda y: 0.0, lambda y: 1.0, noise="diagonal")
DECAY = dsp.SDE(lambda t, y, rate: -rate * y, lambda t, y, rate: 1.0)
Z = np.array([0.3, -1.2, 0.7, 0.1])


@pytest.mark.quick
@pytest.mark.parametrize("wrap", [lambda f: f, slow(jax.jit)], ids=["plain", "traced"])
def test_a_row_is_scaled_to_its_step(wrap):
    solve = wrap(lambda ts: dsp.solve(WIENER, 0.0, ts, dsp.Normals(Z)).ys)
    W = np.cumsum(Z * np.sqrt([0.2, *[0.8 / 3] * 3]))
    assert_close(solve(np.array([0, 0.2, 0.2, 1])), np.array([0, W[0], W[0], W[3]]))
    assert_close(
        solve(np.array([1, 0.2, 0.2, 0])), np.array([W[3], W[0], W[0], 0]) - W[3]
    )


@by_solver("name", [x for x in SOLVERS if x != "Substeps"])
def test_it_gives_what_the_same_increments_give_in_diffeqsolve(name):
    terms, y0, shape = problem(name)
    W, H, K = jr.normal(KEY, (3, 4, *shape))
    if name == "PathSplitting":
        # `Normals` takes the sign of K for the swing. So does a key, if K is large.
        K = 20 * jnp.sign(K)
    scaled = W / 2, H / 2 / 12**0.5, K / 2 / 720**0.5
    bm = dsp.LevyGrid.from_increments(0, 1, scaled[0], KEY, *scaled[1:])
    solver = SOLVERS[name]
    expected = dfx.diffeqsolve(terms(bm), solver, 0, 1, 0.25, y0).ys
    options = {"solver": solver}
    if name not in ("CIRSplitting", "HestonSplitting"):
        options["calculus"] = (
            "ito" if isinstance(solver, dfx.AbstractItoSolver) else "stratonovich"
        )
    ys = dsp.solve(terms, y0, [0, 1], dsp.Normals(W, H, K), **options).ys
    assert_close(jax.tree.map(lambda x: x[1:], ys), expected, 1e-10)


@pytest.mark.slow
def test_one_of_diffraxs_solvers_takes_the_rows_as_they_are():
    y = 1.0
    for z in Z:
        y += -y / 4 + z / 2
    solution = dsp.solve(DECAY, 1.0, [0, 1], dsp.Normals(Z), args=1.0, solver=dfx.Euler())
    assert_close(solution.ys[-1], y)


@pytest.mark.slow
def test_a_part_without_noise_needs_no_normals():
    sde = ito(lambda y: (y[1], 0.0), lambda y: (None, 1.0), noise="diagonal")
    normals = dsp.Normals(W=(None, Z[:1]), H=(None, Z[1:2]))
    integral, W = dsp.solve(sde, (0, 0), [0, 1], normals).ys
    assert_close((integral[-1], W[-1]), (Z[0] / 2 + Z[1] / 12**0.5, Z[0]))


def test_a_pytree_of_correlated_noise():
    sde = ito(
        lambda y: 0.0, lambda y: 1.0, noise="diagonal", correlation={("a", "b"): 0.6}
    )
    normals = dsp.Normals({"a": Z, "b": Z[::-1] ** 2})
    ends = dsp.solve(sde, {"a": 0, "b": 0}, [0, 4], normals).ys
    assert_close((ends["a"][-1], ends["b"][-1]), (Z.sum(), 0.6 * Z.sum() + 0.8 * Z @ Z))


@pytest.mark.slow
@pytest.mark.parametrize("ts", [None, np.array([0, 0.1, 0.5, 0.6, 1])])
def test_given_increments_give_one_value_on_either_road(ts):
    """Traced ends hide from `solve` that the cells are its steps."""
    sde = ito(jnp.sin, lambda y: y / 2)
    times = np.linspace(0, 1, 5) if ts is None else ts

    def solve(W, t1):
        ends = None if ts is None else t1 * ts
        bm = dsp.LevyGrid.from_increments(0.0, t1, W, KEY, ts=ends)
        return dsp.solve(sde, 1.0, times, bm, steps=4, solver=dsp.ShiftedODE("swing")).ys

    assert_close(solve(Z / 2, 1.0), jax.jit(solve)(Z / 2, 1.0), 1e-10)


@pytest.mark.usefixtures("optimised")
def test_w_alone_has_order_1():
    """The errors of a linear SDE are linear in the normals, so they need no sampling."""

    def errors(steps):
        weights = jax.grad(
            lambda z: dsp.solve(DECAY, 0.0, [0, 1], dsp.Normals(z), args=1.0).ys[-1]
        )(np.zeros(steps))
        exact = np.exp((np.arange(4096) + 0.5) / 4096 - 1)
        strong = rms(np.repeat(weights * steps**0.5, 4096 // steps) - exact)
        return strong, weights @ weights + np.expm1(-2) / 2

    strong, weak = np.transpose([errors(steps) for steps in (4, 16)])
    assert abs(slope([1 / 4, 1 / 16], strong) - 1) < 0.1
    assert slope([1 / 4, 1 / 16], weak) > 0.9


@pytest.mark.slow
def test_hestons_forward_is_kept_with_w_alone():
    def end(z):
        model = dsp.Heston(1.5, 0.04, 0.3, -0.7)
        return dsp.solve(model, (100, 0.04), [0, 1], dsp.Normals(z)).ys[0][-1]

    assert_mean(jax.vmap(end)(jr.normal(KEY, (20_000, 8, 2))), 100)


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [lambda y: 0.5, lambda y: y / 2, jnp.cos])
def test_the_default_is_continuous_in_the_normals(diffusion):
    """Along a line on which each of them changes sign, its slope explains each change."""
    base, direction = jr.normal(KEY, (2, 3, 4))

    def end(x):
        normals = dsp.Normals(*(base / 4 + x * direction))
        return dsp.solve(ito(jnp.sin, diffusion), 1.0, [0, 1], normals).ys[-1]

    xs = np.linspace(-1, 1, 4001)
    values, slopes = jax.vmap(jax.value_and_grad(end))(xs)
    assert_close(np.diff(values), (slopes[1:] + slopes[:-1]) / 2 * (xs[1] - xs[0]), 2e-5)


def kalman_log_likelihood(rate, gaps, observed, error):
    mean = variance = total = 0.0
    for gap, value in zip(gaps, observed, strict=True):
        kept = np.exp(-rate * gap)
        mean, variance = kept * mean, kept**2 * variance + (1 - kept**2) / (2 * rate)
        total += norm.logpdf(value, mean, (variance + error**2) ** 0.5)
        gain = variance / (variance + error**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return total


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_nuts_finds_the_posterior_of_a_kalman_filter(float32):
    rng = np.random.default_rng(0)
    gaps, observed = rng.uniform(0.1, 0.6, 15), rng.normal(0, 0.8, 15)
    ts = np.append(0, np.cumsum(gaps))

    def model():
        rate = numpyro.sample("rate", dist.Uniform(0.1, 3))
        z = numpyro.sample("z", dist.Normal().expand([2, 30]))
        ys = dsp.solve(DECAY, 0.0, ts, dsp.Normals(z[0], z[1]), args=rate).ys
        numpyro.sample("seen", dist.Normal(ys[1:], 0.5), obs=observed)

    chain = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        chain.run(jr.key(0))
    rates = np.linspace(0.1, 3, 300)
    density = np.exp(kalman_log_likelihood(rates, gaps, observed, 0.5))
    for power in (1, 2):
        draws = np.asarray(chain.get_samples()["rate"]) ** power
        error = draws.std() / effective_sample_size(draws[None]) ** 0.5
        assert abs(draws.mean() - np.average(rates**power, weights=density)) < 4.5 * error


@pytest.mark.parametrize(
    "options, message",
    [
        ({"dt": 0.25}, "got `dt`.*leave `dt` out"),
        ({"rtol": 0.1, "atol": 0.1}, "got `rtol`.*Pass a key"),
        ({"until": lambda t, y, args: y}, "got `until`.*`survival`"),
        ({"jumps": dsp.Jumps(lambda *_: 1.0, lambda t, y, a, key: y)}, "got `jumps`"),
        ({"estimate_error": True}, "got `estimate_error`"),
        ({"steps": 5}, "rows of `Normals`, 4; got 5"),
        ({"solver": dsp.Substeps(dsp.ShiftedEuler(), 2)}, "`Substeps`.*more rows"),
        ({"solver": dfx.HalfSolver(dfx.Euler())}, "`HalfSolver`"),
        ({"y0": np.zeros(3)}, r"\(4, 3\); got \(4,\).*vmap"),
        ({"key": dsp.Normals(Z, Z[:3])}, r"`H`.*\(4,\); got \(3,\)"),
        ({"key": dsp.Normals([0.1, 0.2])}, "`W` must be an array"),
        ({"ts": np.arange(6.0)}, "at least the number of gaps"),
    ],
)
def test_what_needs_other_noise_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsp.solve(WIENER, **{"y0": 0.0, "ts": [0, 1], "key": dsp.Normals(Z)} | options)
