"""Families of problems. A family fixes the features, and a seed draws the parameters.

The functions serve NumPy and JAX alike, with the entries of the state on the last axis.
"""

import dataclasses

import numpy as np

FEATURES = (
    *("until", "survival", "barrier", "dates", "jumps", "rate of time", "rate of state"),
    *("after_step", "inputs", "stiff", "tolerances"),
)
FAR = 1e3


@dataclasses.dataclass(frozen=True)
class Family:
    """`is_exact` says that the manual claims the right law on one step a gap."""

    entries: int
    features: tuple[str, ...]
    is_exact: bool

    def has(self, feature):
        return feature in self.features

    def draw(self, seed):
        rng = np.random.default_rng([seed, self.entries, len(self.features)])
        n = self.entries

        def between(low, high, feature=None, size=None):
            is_on = feature is None or self.has(feature)
            return is_on * rng.uniform(low, high, size)

        # A barrier watches the first entry, which no bridge describes if it is stiff.
        is_stiff = (np.arange(n) > 0) | (not self.has("barrier"))
        rates = -np.exp(between(0, np.log(50), size=n)) * is_stiff * self.has("stiff")
        scale = np.maximum(-rates, 1)
        is_many = self.has("rate of time") and self.is_exact and rng.uniform() < 0.5
        frequency = 100.0 if is_many else 1.0
        return {
            "ts": np.append(0, np.cumsum(between(0.15, 0.45, size=3))),
            "y0": between(-0.2, 0.2, size=n),
            "rates": rates,
            "forcing": between(-0.5, 0.5, size=n) * scale,
            "sigma": between(0.3, 0.8, size=n) * np.sqrt(scale),
            "bend": between(0.2, 0.8, "nonlinear"),
            "inputs": between(-1, 1, "inputs", size=3),
            "rate": between(0.5, 3, "jumps") * np.sqrt(scale.max()),
            "rate of time": between(1, 4, "rate of time") * frequency,
            "rate of state": between(0.2, 0.6, "rate of state") * scale[-1],
            "jump": between(-0.6, 0.6, size=n) / frequency,
            "spread": between(0, 0.3) / frequency,
            "dose": between(-0.3, 0.3, "after_step", size=n),
            "level": between(0.6, 1.0),
            "date level": between(0.2, 0.7),
        }

    def drift(self, t, y, p, row):
        return p["forcing"] + row + p["bend"] * (y[..., ::-1] - y**3) / 2

    def diffusion(self, t, y, p):
        if not self.has("nonlinear"):
            return p["sigma"]
        return p["sigma"] * (1 + p["bend"] * y / 2)

    def rate(self, t, y, p):
        rate = p["rate"] + p["rate of time"] * t
        if self.has("rate of state"):
            rate += p["rate of state"] * abs(y[..., -1] + 1)
        return rate

    def effect(self, t, y, p, normal):
        return y + p["jump"] + p["spread"] * normal[..., None] - p["bend"] * y / 2

    def dosed(self, y, p):
        """At each listed time."""
        return y + p["dose"]

    def distance(self, t, y, p):
        """At all times."""
        if self.has("ball"):
            return p["level"] ** 2 - (y**2).sum(-1)
        return p["level"] - y[..., 0] if self.has("barrier") else FAR + 0 * y[..., 0]

    def on_date(self, y, p):
        """The distance at each listed time after the start."""
        return p["date level"] + y.sum(-1) if self.has("dates") else FAR + 0 * y[..., 0]


def _exact(entries, *features):
    return Family(entries, features, is_exact=True)


def _converging(entries, *features):
    return Family(entries, features, is_exact=False)


_LISTED = ("dates", "after_step", "inputs")
_ANY_RATE = ("jumps", "rate of time", "rate of state")
FAMILIES = {
    "dates": _exact(1, "survival", "jumps", "rate of time", *_LISTED),
    "stiff": _exact(2, "until", "stiff", "jumps", *_LISTED),
    "ball": _converging(2, "until", "barrier", "ball", "tolerances"),
    "flat": _exact(3, "until", "barrier", *_LISTED),
    "flat and stiff": _exact(2, "survival", "barrier", "stiff", *_LISTED),
    "normals": _exact(2, "survival", "barrier", "stiff", "normals", *_LISTED),
    "excited": _converging(1, "survival", "stiff", *_ANY_RATE, *_LISTED),
    "nonlinear": _converging(2, "until", "barrier", "nonlinear", *_ANY_RATE, *_LISTED),
    "interval": _converging(1, "survival", "barrier", "ball", "nonlinear", "jumps"),
    "adaptive": _converging(
        3, "until", "survival", "barrier", "stiff", "tolerances", *_ANY_RATE, *_LISTED
    ),
}
