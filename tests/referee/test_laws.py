"""Laws that need no reference."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import diffrax_splitting as dsp

from .families import FAMILIES
from .sampling import problems
from .solving import PLAIN, Units, Variant, disagreements, of_solve, solved

# The one family that mixes everything is too slow for so many solves.
_UNMIXED = [name for name in FAMILIES if name != "adaptive"]


def problem(name, seed):
    family = FAMILIES[name]
    num_paths = 4000 if family.has("tolerances") else 16_000
    return family, family.draw(seed), jr.split(jr.key(seed), num_paths)


def other_units(seed):
    """Powers of ten, of either sign in turn, as far as float32 holds their squares."""
    rng = np.random.default_rng(seed)
    sign = (-1) ** seed
    return [
        Units(length=10 ** (sign * rng.uniform(2, 11))),
        Units(duration=10 ** (sign * rng.uniform(2, 6))),
        Units(distance=10 ** (sign * rng.uniform(18, 28))),
        Units(origin=sign * rng.uniform(5, 50)),
        Units(start=sign * rng.uniform(2, 10)),
    ]


@problems(_UNMIXED, in_make_test=["dates"], seeds=2)
def test_units_and_origins_do_not_matter(name, seed):
    family, p, keys = problem(name, seed)
    per_gap = 1 if family.is_exact else 4
    plain = of_solve(family, p, keys, per_gap=per_gap)
    for units in other_units(seed):
        changed = of_solve(family, p, keys, per_gap=per_gap, units=units)
        assert not disagreements(changed, plain), units


@problems(["ball"], seeds=2)
def test_a_mean_exit_time_has_no_units_and_needs_no_last_time(name, seed):
    family, p, keys = problem(name, seed)

    def hit_times(last_time, units=PLAIN):
        _, stats = solved(family, p, keys, last_time=last_time, units=units)
        return {"time": stats["hit_time"]}

    plain = hit_times(300.0)
    for units in other_units(seed):
        assert not disagreements(hit_times(300.0, units), plain), units
    generous = 10 ** np.random.default_rng(seed).uniform(5, 8)
    assert not disagreements(hit_times(generous), plain)


@problems(["interval"], seeds=2)
@pytest.mark.parametrize(
    "variant", [Variant(has_idle_hook=True), Variant(splits_jumps=True)]
)
def test_another_spelling_does_not_matter(name, seed, variant):
    family, p, keys = problem(name, seed)
    plain = of_solve(family, p, keys, per_gap=4)
    assert not disagreements(of_solve(family, p, keys, per_gap=4, variant=variant), plain)


@problems(_UNMIXED, in_make_test=("dates", "stiff"), seeds=2)
def test_a_path_that_is_alive_has_its_saved_values_inside(name, seed):
    family, p, keys = problem(name, seed)
    ys, stats = solved(family, p, keys, per_gap=1 if family.is_exact else 4)
    if family.has("until"):
        is_alive = stats["hit_time"][:, None] > p["ts"] * (1 + 1e-4)
    else:
        is_alive = stats["survival"] > 0
    saved = np.asarray(ys)[:, 1:][np.asarray(is_alive)[:, 1:]]
    assert len(saved) > 100
    assert (
        np.minimum(family.distance(0, saved, p), family.on_date(saved, p)).min() > -1e-6
    )


@pytest.mark.parametrize(
    "argument, value", [("until", "hit_time"), ("survival", "survival")]
)
def test_a_failure_is_as_visible_inside_jit_as_outside(argument, value):
    """No bridge describes steps that are ten times as long as the drift's time scale."""
    sde = dsp.SDE(dsp.linear_drift(-100.0), lambda t, y, args: 200**0.5)
    boundary = {argument: lambda t, y, args: 3 - y}

    def solve(keys):
        return dsp.solve(sde, 0.0, [0, 1], keys, dt=0.1, **boundary)

    keys = jr.split(jr.key(0), 500)
    inside = jax.jit(solve)(keys)
    has_failed = np.asarray(inside.result != dfx.RESULTS.successful)
    assert has_failed.any()
    assert np.array_equal(
        jnp.isnan(inside.stats[value].T.reshape(-1, 500)[-1]), has_failed
    )
    with pytest.warns(RuntimeWarning, match=f"{has_failed.sum()} of 500 paths"):
        solve(keys)
