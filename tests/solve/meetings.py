"""The features of `solve`, and the transformations that each must work under.

A new feature joins every test of `test_meetings.py` by one entry in `FEATURES`.
"""

import functools

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import diffrax_splitting as dsp

from ..helpers import KEY, assert_close, keys

POINT = np.array([0.9, 0.4])
ALONG = np.array([0.6, -0.8])
TS = np.array([0.0, 0.3, 1.0])


def parameters(args):
    """With `inputs`, the gap's row scales them."""
    return args[0] * args[1] if isinstance(args, tuple) else args


def drift(t, y, args):
    return jax.tree.map(lambda x: t / 4 - parameters(args)[0] * jnp.sin(x), y)


def diffusion(t, y, args):
    return jax.tree.map(lambda x: parameters(args)[1] * x, y)


def level(y):
    return jax.tree.leaves(y)[0].ravel()[0]


def shrink(t, y, args):
    return jax.tree.map(lambda x: x * (1 - parameters(args)[1] / 20), y)


def distance(t, y, args):
    return level(y) - 1.5 * parameters(args)[1]


def deadline(t, y, args):
    return 0.83 * parameters(args)[0] - t


def square(t, y, args):
    return parameters(args)[0] * level(y) ** 2


def kick(t, y, args, key):
    return jax.tree.map(lambda x: x * (1 + parameters(args)[1] * jr.uniform(key)), y)


def as_normals(key):
    return dsp.Normals(*jr.normal(key, (3, 5)))


def control(t, y, args):
    return parameters(args)[0] * jnp.cos(y)


SDE = dsp.SDE(drift, diffusion, calculus="ito", noise="diagonal")
TOLERANCES = {"rtol": 3e-2, "atol": 3e-2}
# Each gives arguments of `solve`, some of them as functions of the parameters `p`.
FEATURES = {
    "steps": {"steps": 5},
    "dt": {"dt": 0.2},
    "traced dt": {"dt": lambda p: lax.stop_gradient(0.2 + 0 * p[0]), "max_steps": 16},
    "tolerances": TOLERANCES,
    "tolerances and dt": TOLERANCES | {"dt": 0.05},
    "after_step": {"after_step": shrink},
    "until": {"until": distance},
    "until a time": {"until": deadline},
    "survival": {"survival": distance},
    "jumps": {"jumps": dsp.Jumps(lambda t, y, args: 1.5, kick)},
    "save": {"save": square},
    "inputs": {"inputs": lambda p: jnp.stack([1 + 0 * p[0], 0.5 + p[1]])},
    "estimate_error": {"estimate_error": True},
    "checkpoint_every": {"checkpoint_every": 2},
    "model": {"sde": lambda p: dsp.CIR(p[0], 0.7, p[1])},
    "with_kl": {"sde": dsp.with_kl(SDE, control=control), "y0": (1.0, 0.0)},
    "PyTree": {"y0": {"a": np.array([1.0, 0.5]), "b": 0.8}},
    "Normals": {"key": as_normals, "steps": 5},
    "ShiftedMidpoint": {"solver": dsp.ShiftedMidpoint()},
    "Diffrax's solver": {"solver": dfx.Heun()},
}
_OF_PARAMETERS = ("dt", "inputs", "sde")
_STEPPING = {"steps", "dt", "rtol"}


def clash(first, second):
    """Whether two features give one argument, or one needs a state that the other
    replaces."""

    def slots(name):
        given = set(FEATURES[name])
        has_state = given & {"sde", "y0"}
        return (
            given
            | ({"steps"} if given & _STEPPING else set())
            | ({"sde"} if has_state else set())
        )

    needs_a_key = {"until", "jumps", "estimate_error", "y0"}
    given = set(FEATURES[first]) | set(FEATURES[second])
    if "key" in given and given & needs_a_key:
        return True
    return bool(slots(first) & slots(second))


class Case:
    """Some features together, and what a plain loop over single solves gives for them."""

    def __init__(self, names):
        self.options = {"sde": SDE, "y0": 1.0}
        for name in names:
            self.options |= FEATURES[name]
        if not _STEPPING & set(self.options):
            self.options["steps"] = 5
        self.single = jax.jit(self.outputs)
        self.refuses_derivatives = self.options.get("until") is distance
        # `survival` smooths its jumps and kinks, which no difference on a few paths sees.
        # The referee tests that in law.
        self.is_smoothed = "survival" in self.options
        self.single_gradient = jax.jit(jax.jacfwd(self.loss))

    def outputs(self, p, key, **changes):
        def given(name, value):
            is_function = name in _OF_PARAMETERS and callable(value)
            return value(p) if is_function else value

        options = {name: given(name, x) for name, x in (self.options | changes).items()}
        source_of = options.pop("key", None)
        if source_of is not None and jnp.ndim(
            key
        ):  # Only keys make a batch by themselves.
            return jax.vmap(lambda key: self.outputs(p, key, **changes))(key)
        source = key if source_of is None else source_of(key)
        solution = dsp.solve(ts=TS, key=source, args=p, **options)
        return solution.ys, solution.stats, solution.result

    def loss(self, p, key):
        return score(self.outputs(p, key))

    def in_turn(self, p=POINT, of=None):
        each = [self.single(p, key) for key in (keys(4) if of is None else of)]
        return jax.tree.map(lambda *xs: np.stack(xs), *each)

    def slope(self, p=POINT, along=ALONG, of=None, h=1e-6):
        if self.is_smoothed:
            of = keys(4) if of is None else of
            return sum(self.single_gradient(p, key) @ along for key in of)
        high, low = (score(self.in_turn(p + side * h * along, of)) for side in (1, -1))
        return (high - low) / (2 * h)

    def gradient(self, p=POINT, of=None):
        return np.array([self.slope(p, unit, of) for unit in np.eye(2)])


case_of = functools.lru_cache(maxsize=1)(Case)


def score(outputs):
    """One number that every smooth output bears on."""
    ys, stats, _ = outputs
    smooth = [ys, stats.get("error"), stats.get("survival")]
    if "hit_time" in stats:
        smooth.append(jnp.minimum(stats["hit_time"], 2))
    return sum(jnp.sum(jnp.sin(x)) for x in jax.tree.leaves(smooth))


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    assert_close(actual, expected, 1e-10, allow_infinity=True)
    assert all(np.all(np.isfinite(x)) for x in jax.tree.leaves(actual[0]))


def first(outputs):
    return jax.tree.map(lambda x: x[0], outputs)


def without_jit(case):
    assert_same(case.outputs(POINT, keys(4)[0]), first(case.in_turn()))


def array_of_keys(case):
    outputs = jax.jit(case.outputs)(POINT, keys(4).reshape(2, 2))
    flat = jax.tree.map(lambda x: x.reshape(4, *x.shape[2:]), outputs)
    assert_same(flat, case.in_turn())


def vmap_over_a_parameter(case, **name):
    points = np.stack([POINT, 1.1 * POINT])
    mapped = jax.vmap(case.outputs, (0, None), **name)(points, KEY)
    each = [case.single(p, KEY) for p in points]
    assert_same(mapped, jax.tree.map(lambda *xs: np.stack(xs), *each))


def vmap_with_an_axis_name(case):
    def outputs(key):
        return case.outputs(lax.pmean(jnp.asarray(POINT), "paths"), key)

    assert_same(jax.jit(jax.vmap(outputs, axis_name="paths"))(keys(4)), case.in_turn())


def jvp(case):
    _, slope = jax.jit(
        lambda p: jax.jvp(lambda p: case.loss(p, keys(4)), (p,), (ALONG,))
    )(POINT)
    assert_close(slope, case.slope(), 1e-6)


def grad_under_jit(case):
    def loss(p):
        outputs = case.outputs(p, keys(4))
        return score(outputs), outputs

    gradient, outputs = jax.jit(jax.grad(loss, has_aux=True))(POINT)
    assert_same(outputs, case.in_turn())
    assert_close(gradient, case.gradient(), 1e-6)


def grad_without_jit(case):
    gradients = jax.vmap(jax.grad(case.loss), (None, 0))(POINT, keys(4))
    assert_close(gradients.sum(axis=0), case.gradient(), 1e-6)


def second_derivative(case):
    """The inner derivative is in a factor that no solve reads, and is of a `lax.map`."""

    def loss(factor, p):
        return lax.map(lambda key: factor * case.loss(p, key), keys(4)).sum()

    mixed = jax.jit(jax.grad(jax.grad(loss), argnums=1))(1.0, POINT)
    assert_close(mixed, case.gradient(), 1e-6)


def curvature(case):
    def along(x):
        return case.loss(POINT + x * ALONG, keys(4))

    h = 1e-4
    slopes = [case.slope(POINT + side * h * ALONG, h=h) for side in (1, -1)]
    expected = (slopes[0] - slopes[1]) / (2 * h)
    if case.is_smoothed:
        expected = jax.jit(jax.jacfwd(jax.jacfwd(along)))(0.0)
    assert_close(jax.jit(jax.jacfwd(jax.grad(along)))(0.0), expected, 1e-3)


def inside_scan(case):
    _, outputs = lax.scan(lambda p, key: (p, case.outputs(p, key)), POINT, keys(4))
    assert_same(outputs, case.in_turn())


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), ("paths",), (kind,))


def training_on(kind, case, *, sets_mesh=False):
    """After one step, the parameters are on the mesh too."""
    mesh = mesh_of(kind)
    sharded = jax.device_put(keys(4), NamedSharding(mesh, P("paths")))

    @jax.jit
    def train(p, keys):
        return p - 1e-2 * jax.grad(case.loss)(p, keys)

    with jax.set_mesh(mesh if sets_mesh else None):
        trained = train(train(POINT, sharded), sharded)
    expected = POINT - 1e-2 * case.gradient()
    assert_close(trained, expected - 1e-2 * case.gradient(expected), 1e-6)


def training_by_closure(case):
    """As a model's methods do, the fields close over parameters that are on the mesh."""
    mesh = mesh_of(AxisType.Explicit)
    sharded = jax.device_put(keys(4), NamedSharding(mesh, P("paths")))

    def loss(p, keys):
        sde = case.options["sde"]
        if isinstance(sde, dsp.SDE) and sde.drift is drift:
            sde = eqx.tree_at(lambda x: x.drift, sde, lambda *xs: closed(p, *xs))
        return score(case.outputs(p, keys, sde=sde))

    def closed(p, t, y, args):
        return drift(t, y, (p, args[1]) if isinstance(args, tuple) else p)

    on_mesh = jax.device_put(POINT, NamedSharding(mesh, P()))
    assert_close(jax.jit(jax.grad(loss))(on_mesh, sharded), case.gradient(), 1e-6)


def vmap_over_sharded_keys(case):
    mesh = mesh_of(AxisType.Explicit)
    sharded = jax.device_put(keys(4), NamedSharding(mesh, P("paths")))
    outputs = jax.jit(jax.vmap(case.outputs, (None, 0)))(POINT, sharded)
    assert_same(outputs, case.in_turn())


def shard_map(case):
    mesh = mesh_of(AxisType.Auto)
    specs = {"in_specs": (P(), P("paths")), "out_specs": P("paths")}

    def mapped(**check):
        return jax.jit(jax.shard_map(case.outputs, mesh=mesh, **specs, **check))

    try:
        outputs = mapped()(POINT, keys(4))
    except TypeError as error:  # The refusal that `docs/limits.md` lists.
        assert "This solve has a check at run time" in str(error)
        assert isinstance(case.options.get("solver"), dfx.Heun) or callable(
            case.options["sde"]
        )
        outputs = mapped(check_vma=False)(POINT, keys(4))
    assert_same(outputs, case.in_turn())


def monte_carlo(case):
    def mean(p):
        return dsp.monte_carlo(lambda key: case.loss(p, key), KEY, 4, batch_size=2).mean

    of = [jr.fold_in(KEY, i) for i in range(4)]
    value, gradient = jax.value_and_grad(mean)(POINT)
    assert_close(4 * value, score(case.in_turn(of=of)), 1e-10)
    assert_close(4 * gradient, case.gradient(of=of), 1e-6)


def on_paths(estimator, case):
    """These draw paths of their own, so they are compared in law."""
    if "key" in case.options:
        pytest.skip("An estimator gives a path, in place of `Normals`.")
    y0 = case.options["y0"]
    like = jax.ShapeDtypeStruct((), float)
    shape = jax.tree.map(lambda x: like.update(shape=np.shape(x)), y0)
    estimate = estimator(
        lambda bm, dt: case.loss(POINT, bm),
        t0=0,
        t1=1,
        shape=shape if isinstance(y0, dict) else (),
    )
    scores = [score(case.single(POINT, key)) for key in keys(400)]
    error = np.hypot(np.std(scores) / 20, estimate.standard_error)
    assert abs(estimate.mean - np.mean(scores)) < 4.5 * error


def sobol(payoff, **span):
    return dsp.quasi_monte_carlo(payoff, KEY, 512, dt=0.25, **span)


def multilevel(payoff, **span):
    return dsp.multilevel_monte_carlo(payoff, KEY, 0.3, max_levels=3, **span)


TRANSFORMATIONS = {
    "no jit": without_jit,
    "array of keys": array_of_keys,
    "vmap": vmap_over_a_parameter,
    "named vmap": vmap_with_an_axis_name,
    "jvp": jvp,
    "grad": grad_without_jit,
    "jit of grad": grad_under_jit,
    "mixed derivative": second_derivative,
    "curvature": curvature,
    "scan": inside_scan,
    "Auto mesh": functools.partial(training_on, AxisType.Auto),
    "Explicit mesh": functools.partial(training_on, AxisType.Explicit),
    "set mesh": functools.partial(training_on, AxisType.Explicit, sets_mesh=True),
    "closure on a mesh": training_by_closure,
    "sharded vmap": vmap_over_sharded_keys,
    "shard_map": shard_map,
    "monte_carlo": monte_carlo,
    "Sobol": functools.partial(on_paths, sobol),
    "multilevel": functools.partial(on_paths, multilevel),
}
DERIVATIVES = {
    *("jvp", "grad", "jit of grad", "mixed derivative", "curvature", "monte_carlo"),
    *("Auto mesh", "Explicit mesh", "set mesh", "closure on a mesh"),
}
