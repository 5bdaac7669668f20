"""Prints the tables of `docs/benchmarks.md`: all of them, or those that are named."""

import argparse
import functools
from pathlib import Path

import jax

from . import (
    closed_forms,
    exotics,
    headlines,
    inference,
    learning,
    means,
    models,
    overheads,
    paper,
    suite,
    training,
    vectors,
    waiting,
)
from .problems import suite_problems
from .timing import print_machine

IN_FLOAT32 = {
    "first_calls": waiting.first_calls,
    "settings": waiting.settings,
    "hooks": overheads.hooks,
    "threads": overheads.threads,
    "short_vectors": vectors.short_vectors,
    "users_jobs": vectors.users_jobs,
    "one_path": inference.one_path,
    "nuts": inference.nuts,
    "gradients": training.gradients,
    "latent_lorenz": learning.latent_lorenz,
    "sampler": learning.path_integral_sampler,
    "adjoints": training.adjoints,
    "reverse_diffusion": training.reverse_diffusion,
    "barriers": exotics.barriers,
    "jumps": exotics.jumps,
    "means": means.to_a_bias,
}
IN_FLOAT64 = {
    "suite": suite.run,
    "closed_forms": closed_forms.run,
    "drop_in": headlines.drop_in,
    "adaptive": headlines.adaptive,
    "picture": headlines.picture,
    "same_steps": overheads.same_steps,
    "slow_forms": overheads.slow_forms,
    "first_passage": means.first_passage,
    "multilevel": means.multilevel,
    "heston": models.heston,
    "cir_gradients": models.cir_gradients,
    "paper_cir": paper.cir,
    "paper_oscillator": paper.oscillator,
    "paper_fitzhugh_nagumo": paper.fitzhugh_nagumo,
    "paper_langevin": paper.langevin,
}


def main() -> None:
    tables = IN_FLOAT64 | IN_FLOAT32
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument(
        "--problems", nargs="+", choices=suite_problems(), help="of the suite"
    )
    parser.add_argument("--csv", type=Path, help="labelled data for `paper_langevin`")
    options = parser.parse_args()
    tables["suite"] = functools.partial(suite.run, options.problems)
    tables["paper_langevin"] = functools.partial(paper.langevin, options.csv)

    print_machine()
    for name in options.only:
        jax.config.update("jax_enable_x64", name in IN_FLOAT64)
        jax.clear_caches()
        tables[name]()


if __name__ == "__main__":
    main()
