"""CIR's step rule against fixed steps. Run with `python -m benchmarks.cir_rule`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

import diffrax_splitting as dsp

from . import problems
from .timing import print_header, print_row

PROBLEM, PATHS = problems.cir(1.5), 4000


def solve(variant: str, dt: float | None, c: float | None) -> tuple[Array, Array]:
    """Final states, and the mean number of steps."""

    def one(key: Array) -> tuple[Array, Array]:
        options = {"max_steps": None}
        if c is not None:
            rule = dsp.CIR(1, 1, 1.5).step_rule(c)
            options["stepsize_controller"] = dsp.RuleController(rule)
        bm = dsp.LevyTree(0.0, 1.0, None, (), key)
        solution = PROBLEM.solve(dsp.CIRSplitting(variant), bm, dt, **options)
        return solution.ys[0], solution.stats["num_steps"]

    ys, steps = jax.lax.map(
        one, problems.keys(PATHS), batch_size=500 if c is None else None
    )
    return ys, steps.mean()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    reference, _ = solve("cubic", None, 3e-5)
    print_header("stepping", "mean steps", "strong error")
    for name, dt, c in [("fixed", 1 / 200, None), ("rule, c = 0.0024", None, 0.0024)]:
        ys, steps = solve("linear", dt, c)
        print_row(
            name, f"{steps:.0f}", f"{jnp.sqrt(jnp.mean((ys - reference) ** 2)):.1e}"
        )


if __name__ == "__main__":
    main()
