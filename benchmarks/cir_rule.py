"""CIR's step rule against fixed steps. Run with `python -m benchmarks.cir_rule`."""

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import diffrax_splitting as dsp

from . import problems
from .problems import our_tree
from .timing import print_header, print_row, run_tables

SIGMA = 1.5
PROBLEM = problems.cir(SIGMA)


def by_rule(
    key: Array, c: ArrayLike, variant: str = "linear", dtmin: float | None = None
) -> dfx.Solution:
    controller = dsp.RuleController(dsp.CIR(1, 1, SIGMA).step_rule(c), dtmin=dtmin)
    return PROBLEM.adapt(dsp.CIRSplitting(variant), our_tree(key), controller)


def reference(keys: Array) -> Array:
    """Final states, from a rule far finer than any that is measured."""
    return jax.lax.map(lambda key: by_rule(key, 3e-5, "cubic").ys[0], keys)


def errors() -> None:
    keys = problems.keys(4000)
    exact = reference(keys)
    solves = {
        "fixed": lambda key: PROBLEM.solve(dsp.CIRSplitting(), our_tree(key), 1 / 256),
        "rule, c = 0.0024": lambda key: by_rule(key, 0.0024),
    }
    print_header("stepping", "mean steps", "strong error")
    for name, solve in solves.items():
        solution = jax.lax.map(solve, keys)
        error = jnp.sqrt(jnp.mean((solution.ys[:, 0] - exact) ** 2))
        print_row(name, f"{solution.stats['num_steps'].mean():.0f}", f"{error:.1e}")


if __name__ == "__main__":
    run_tables(__doc__, errors)
