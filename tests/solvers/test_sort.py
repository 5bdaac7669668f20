import diffrax as dfx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import (
    KEY,
    OSCILLATOR,
    RUNTIME_ERROR,
    Wave,
    assert_close,
    assert_mean,
    assert_orders,
    final,
    keys,
    langevin,
)
from .quadrature import Given


def gradient(x, args):
    return x + jnp.sin(x)


@pytest.mark.slow
def test_order_three_with_args_and_friction_per_coordinate():
    gamma, u = jnp.array([0.5, 2.0, 0.0]), jnp.array([1.5, 0.7, 1.0])
    terms = langevin(gamma, u, lambda x, args: args * x + jnp.sin(x.sum()))
    y0, sort = (jnp.ones(3), jnp.zeros(3)), dsp.SORT()

    def there_and_back(bm, dt):
        there = final(terms(bm), dfx.QUICSORT(), y0, 1 / 512, args=2.0)
        back = final(terms(bm), sort, there, -dt, t0=1.0, t1=0.0, args=2.0)
        return jax.tree.map(lambda a, b, c: a + b - c, there, back, y0)

    solvers = {"forwards": sort, "backwards": there_and_back}
    options = {"shape": (3,), "num_paths": 200, "refinement": 8}
    study = dsp.convergence_study(
        terms, solvers, 0, 1, y0, 2.0, key=KEY, reference=dfx.QUICSORT(), **options
    )
    assert_orders(study, dict.fromkeys(solvers, 3))


def papers_step(gamma, u, h, x, v, z):
    """The paper's formulae as printed, in enough digits to survive their cancellation."""
    gamma, u, h, x, v = map(mp.mpf, (gamma or 1e-60, u, h, x, v))
    W, H, K = (mp.sqrt(h / n) * a for a, n in zip(z, (1, 12, 720), strict=True))
    sigma, half, full = mp.sqrt(2 * gamma * u), mp.exp(-gamma * h / 2), mp.exp(-gamma * h)

    def force(x):
        return u * (x + mp.sin(x))

    v1, kick = v + sigma * (H + 6 * K), sigma * (W - 12 * K)
    a, b = (half + gamma * h / 2 - 1) / gamma**2, (full + gamma * h - 1) / gamma**2
    x1 = x + (1 - half) / gamma * v1 - a * force(x) + a / h * kick
    x2 = x + (1 - full) / gamma * v1 - b * (force(x) + 2 * force(x1)) / 3 + b / h * kick
    pull = (full * force(x) + 4 * half * force(x1) + force(x2)) * h / 6
    v2 = full * v1 - pull + (1 - full) / (gamma * h) * kick
    return float(x2), float(v2 - sigma * (H - 6 * K))


@pytest.mark.quick
@pytest.mark.parametrize("x64, tolerance", [(True, 1e-13), (False, 3e-6)])
def test_it_is_the_papers_step_up_to_a_friction_of_one_over_h(x64, tolerance):
    z = (0.7, -1.1, 0.4)

    @jax.jit
    def step(gamma):
        bm = Given(0.1, *z, levy_area=dfx.SpaceTimeTimeLevyArea)
        return final(
            langevin(gamma, 0.8, gradient)(bm), dsp.SORT(), (1.0, -0.5), 0.1, t1=0.1
        )

    with jax.enable_x64(x64), mp.workdps(200):
        for gamma in (0.0, 1e-8, 1e-3, 1.0, 4.99, 5.01, 10.0):
            assert_close(step(gamma), papers_step(gamma, 0.8, 0.1, 1, -0.5, z), tolerance)


@pytest.mark.slow
def test_stationary_law_at_high_friction_with_a_step_to_suit():
    gamma, dt = 1e4, 1e-5

    def velocity(key):
        bm = dsp.LevyGrid(0.0, 100 * dt, dt, (), key)
        terms = langevin(gamma, 2.0, gradient)(bm)
        return final(terms, dsp.SORT(), (0.0, 0.0), dt, t1=100 * dt)[1]

    assert_mean(jax.vmap(velocity)(keys(20_000)) ** 2, 2.0)


@pytest.mark.slow
def test_pytree_positions_and_terms_in_either_order():
    gamma, x = np.array([0.5, 1.0, 2.0]), np.array([1.0, 2.0, 3.0])
    bm = Wave.of_shape((3,))
    expected = final(langevin(gamma, 2, gradient)(bm), dsp.SORT(), (x, -x))

    def split(a):
        return {"a": a[0], "b": a[1:]}

    def grad_f(x, args):
        return jax.tree.map(lambda leaf: gradient(leaf, args), x)

    terms = langevin(split(gamma), 2, grad_f)(Wave(split(bm.weights)))
    actual = final(dfx.MultiTerm(*terms.terms[::-1]), dsp.SORT(), (split(x), split(-x)))
    assert_close(actual, tuple(map(split, expected)))


def test_a_jump_voids_the_cached_gradient():
    terms, y0 = langevin(1.0, 1.0, gradient)(Wave.of_shape(())), (1.0, 0.0)
    stale = {"solver_state": jnp.array(9.0), "made_jump": jnp.array(True)}
    assert_close(final(terms, dsp.SORT(), y0, **stale), final(terms, dsp.SORT(), y0))


def mismatched(gammas, us, grad_f=gradient):
    return dfx.MultiTerm(
        dfx.UnderdampedLangevinDriftTerm(gammas[0], us[0], grad_f),
        dfx.UnderdampedLangevinDiffusionTerm(gammas[1], us[1], Wave.of_shape((2,))),
    )


@pytest.mark.parametrize(
    "terms, message",
    [
        (OSCILLATOR(Wave.of_shape(())), "takes `MultiTerm.UnderdampedLangevinDriftTerm"),
        (
            mismatched((1.0, 2.0), (1, 1)),
            "friction `gamma` must be the same.*1.0 and 2.0",
        ),
        (
            mismatched(
                (jnp.ones(2), jnp.arange(2.0)), (1, 1), lambda x, args: jnp.zeros(2)
            ),
            "friction `gamma` must be the same",
        ),
        (mismatched((-1.0, -1.0), (1, 1)), "friction `gamma`.*not negative"),
        (mismatched((1, 1), (1.0, 2.0)), "`u` must be the same"),
        (mismatched((1, 1), (1, 1), lambda x, args: x.sum()), "`grad_f` must return"),
    ],
)
def test_errors(terms, message):
    y0 = 1.0 if isinstance(terms.terms[0], dfx.ODETerm) else (jnp.ones(2), jnp.ones(2))
    with pytest.raises(RUNTIME_ERROR, match=message):
        final(terms, dsp.SORT(), y0)
