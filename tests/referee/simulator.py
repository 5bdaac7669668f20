"""A plain simulator, in NumPy alone, against which `solve` is judged.

It takes fine Euler steps. Each path has a time of its own, so that a step can end at the
moment of a jump.
"""

from typing import NamedTuple

import numpy as np

# Tests at the ends of steps δ see a barrier that is further away by so many σ√δ (Broadie,
# Glasserman and Kou, 1997).
_OVERSHOOT = 0.5826


class Paths(NamedTuple):
    ys: np.ndarray  # by path, time and entry. A hit does not stop these.
    hit_time: np.ndarray
    at_hit: np.ndarray


def _volatility(model, t, y, p):
    """Of the distance, by central differences along each entry's noise."""
    moves = 1e-4 * model.diffusion(t, y, p)
    changes = [
        model.distance(t, y + moves * unit, p) - model.distance(t, y - moves * unit, p)
        for unit in np.eye(y.shape[-1])
    ]
    return np.linalg.norm(changes, axis=0) / 2e-4


class _Simulation:
    def __init__(self, model, p, num_paths, step, rng):
        self.model, self.p, self.step, self.rng = model, p, step, rng
        self.y = np.tile(p["y0"], (num_paths, 1))
        self.t = np.zeros(num_paths)
        self.clock = rng.exponential(size=num_paths)
        self.hit_time = np.full(num_paths, np.inf)
        self.at_hit = np.zeros_like(self.y)

    def watch(self, paths, distances):
        hits = paths[(distances <= 0) & (self.hit_time[paths] == np.inf)]
        self.hit_time[hits] = self.t[hits]
        self.at_hit[hits] = self.y[hits]

    def advance(self, paths, end, row):
        """One step, which is cut short by a jump or by the `end` of the gap."""
        model, p = self.model, self.p
        t, y = self.t[paths], self.y[paths]
        step = np.minimum(self.step, end - t)
        rate = model.rate(t + step / 2, y, p) + 1e-300
        jumps = self.clock[paths] < rate * step
        step = np.where(jumps, self.clock[paths] / rate, step)
        self.clock[paths] -= rate * step

        h = step[:, None]
        noise = model.diffusion(t, y, p) * np.sqrt(h) * self.rng.normal(size=y.shape)
        drift = model.drift(t + step / 2, y, p, row) + p["rates"] * y
        # The trapezoidal rule for the linear part keeps a stiff entry's variance.
        y = y + (drift * h + noise) / (1 - p["rates"] * h / 2)
        t = np.where(step < end - t, t + step, end)
        self.t[paths], self.y[paths] = t, y
        if model.has("barrier"):
            margin = _OVERSHOOT * _volatility(model, t, y, p) * np.sqrt(self.step)
            self.watch(paths, model.distance(t, y, p) - margin)
        if jumps.any():
            self.jump(paths[jumps])

    def jump(self, paths):
        t, normals = self.t[paths], self.rng.normal(size=len(paths))
        self.y[paths] = self.model.effect(t, self.y[paths], self.p, normals)
        self.clock[paths] = self.rng.exponential(size=len(paths))
        self.watch(paths, self.model.distance(t, self.y[paths], self.p))

    def cross_gap(self, end, row, *, needs_stopped_paths):
        model, p = self.model, self.p
        while True:
            is_wanted = needs_stopped_paths | (self.hit_time == np.inf)
            paths = np.flatnonzero((self.t < end) & is_wanted)
            if not len(paths):
                break
            self.advance(paths, end, row)
        self.y = model.dosed(self.y, p)
        distances = np.minimum(model.distance(end, self.y, p), model.on_date(self.y, p))
        self.watch(np.arange(len(self.y)), distances)


def simulate(model, p, *, num_paths, step, seed):
    """The `model` gives the functions, on a batch, and `p` their parameters."""
    simulation = _Simulation(model, p, num_paths, step, np.random.default_rng(seed))
    ys = [simulation.y.copy()]
    for end, row in zip(p["ts"][1:], p["inputs"], strict=True):
        simulation.cross_gap(end, row, needs_stopped_paths=not model.has("until"))
        ys.append(simulation.y.copy())
    return Paths(np.stack(ys, 1), simulation.hit_time, simulation.at_hit)
