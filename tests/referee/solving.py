"""Gives a family's problem to `solve`, in any units, and turns paths into statistics."""

import functools
import warnings
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import diffrax_splitting as dsp

TOLERANCE = 1e-3


class Units(NamedTuple):
    """`solve` sees the state `origin + length * y` at the time `start + duration * t`."""

    length: float = 1.0
    origin: float = 0.0
    duration: float = 1.0
    start: float = 0.0
    distance: float = 1.0


PLAIN = Units()


class Variant(NamedTuple):
    """Other spellings of the same problem."""

    has_idle_hook: bool = False
    splits_jumps: bool = False


@functools.cache
def _functions(family, variant):
    """They are made once, so that each family compiles once."""

    def in_own_units(function):
        def wrapper(t, y, args, *key):
            (p, units), row = args if family.has("inputs") else (args, 0.0)
            is_listed = jnp.any(t == p["listed"])
            own_t = (t - units.start) / units.duration
            own_y = (y - units.origin) / units.length
            return function(
                own_t, own_y, p | {"row": row, "is_listed": is_listed}, units, *key
            )

        return wrapper

    @in_own_units
    def drift(t, y, p, units):
        # `linear_drift` pulls towards zero, and not towards the origin.
        forcing = family.drift(t, y, p, p["row"]) * units.length
        return (forcing - p["rates"] * units.origin) / units.duration

    @in_own_units
    def diffusion(t, y, p, units):
        return family.diffusion(t, y, p) * units.length / jnp.sqrt(units.duration)

    @in_own_units
    def effect(t, y, p, units, key):
        moved = family.effect(t, y, p, jr.normal(key, dtype=y.dtype))
        return units.origin + units.length * moved

    def kind(share):
        def rate(t, y, p, units):
            return share * family.rate(t, y, p) / units.duration

        return dsp.Jumps(in_own_units(rate), effect, weighted=True)

    @in_own_units
    def after_step(t, y, p, units):
        dosed = jnp.where(p["is_listed"], family.dosed(y, p), y)
        return units.origin + units.length * dosed

    @in_own_units
    def distances(t, y, p, units):
        each = [family.distance(t, y, p)] if family.has("barrier") else []
        if family.has("dates"):
            each.append(jnp.where(p["is_listed"], family.on_date(y, p), 1))
        return units.distance * jnp.stack(each)

    options = {name: distances for name in ("until", "survival") if family.has(name)}
    if len(options) == 2:  # The chance is then that of a barrier which is never reached.
        options["survival"] = lambda *xs: (
            distances(*xs) + 1e3 * abs(distances(*xs)) + 1e30
        )
    if family.has("jumps"):
        options["jumps"] = [kind(0.3), kind(0.7)] if variant.splits_jumps else kind(1.0)
    if family.has("after_step"):
        options["after_step"] = after_step
    elif variant.has_idle_hook:
        options["after_step"] = lambda t, y, args: y
    return drift, diffusion, options


def solved(family, p, keys, *, per_gap=1, units=PLAIN, variant=None, last_time=None):
    """The solution, with `ys` and `hit_time` in the family's own units."""
    drift, diffusion, options = _functions(family, variant or Variant())
    if family.has("stiff"):
        linear = dsp.linear_drift(p["rates"] / units.duration)
        drift = dfx.MultiTerm(linear, dfx.ODETerm(drift))
    ts = p["ts"] if last_time is None else np.array([0, last_time])
    ts = (units.start + units.duration * ts).astype(jnp.result_type(float))
    stepping = {"steps": 3 * per_gap}
    if family.has("tolerances"):
        stepping = {"rtol": TOLERANCE, "atol": TOLERANCE * units.length}
        if family.has("jumps"):
            stepping["dt"] = units.duration / 64
    solve = functools.partial(
        dsp.solve,
        dsp.SDE(drift, diffusion, calculus="ito", noise="diagonal"),
        units.origin + units.length * p["y0"],
        ts,
        args=(p | {"listed": ts[1:]}, units),
        inputs=p["inputs"] if family.has("inputs") else None,
        **stepping,
        **options,
    )
    if family.has("normals"):
        shape = (3, 3 * per_gap, family.entries)
        solution = jax.vmap(lambda key: solve(dsp.Normals(*jr.normal(key, shape))))(keys)
    else:
        solution = solve(keys)
    stats = dict(solution.stats)
    if "hit_time" in stats:
        stats["hit_time"] = (stats["hit_time"] - units.start) / units.duration
    return (solution.ys - units.origin) / units.length, stats


def statistics(ys, alive, elapsed=None):
    """By name, samples whose means are means, second moments, chances and mean times.

    For stopped paths, `elapsed` is the time of the hit or else the last time.
    """
    weight = alive[:, -1:] if elapsed is None else 1
    samples = {"mean": ys[:, -1] * weight, "square": ys[:, -1] ** 2 * weight}
    if elapsed is None:
        samples |= {"free mean": ys[:, 1:, -1], "free square": ys[:, 1:, -1] ** 2}
    else:
        samples["time"] = elapsed
    return samples | {"chance": alive[:, 1:]}


def _of_stopped(ts, ys, hit_time):
    xp = jnp if isinstance(hit_time, jax.core.Tracer) else np
    alive = hit_time[:, None] > ts[None] * (1 + 1e-4)
    alive = xp.where(xp.isnan(hit_time)[:, None], xp.nan, alive)
    return statistics(ys, alive, xp.minimum(hit_time, ts[-1]))


def of_solve(family, p, keys, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solve failed")  # A NaN shows it.
        ys, stats = solved(family, p, keys, **options)
    if family.has("until"):
        return _of_stopped(p["ts"], ys, stats["hit_time"])
    return statistics(ys, stats["survival"])


def of_simulation(family, p, paths):
    if not family.has("until"):
        return statistics(paths.ys, 1.0 * (paths.hit_time[:, None] > p["ts"]))
    has_stopped = paths.hit_time[:, None, None] < np.inf
    ys = np.where(has_stopped, paths.at_hit[:, None], paths.ys)
    return _of_stopped(p["ts"], ys, paths.hit_time)


def mean_and_error(samples):
    samples = np.asarray(samples, float)
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def disagreements(ours, theirs, allowances=None):
    """The statistics whose means differ by 4.5 standard errors and their allowance."""
    found = {}
    for name in theirs:
        mean, error = mean_and_error(ours[name])
        expected, its_error = mean_and_error(theirs[name])
        # A chance that was never or always met still has the error of one sample.
        error = np.hypot(error, its_error) + 1 / len(theirs[name])
        allowance = 0 if allowances is None else allowances[name]
        if not np.all(abs(mean - expected) <= 4.5 * error + allowance):
            found[name] = (mean.round(4).tolist(), expected.round(4).tolist())
    return found
