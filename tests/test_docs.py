import math
import re
import textwrap
from pathlib import Path

import diffrax as dfx
import jax
import pytest

import diffrax_splitting as dsp

from .helpers import assert_mean, final, keys, sde

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if SNIPPET.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_snippets_run_with_jaxs_defaults(page, float32):
    namespace = {}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for snippet in SNIPPET.findall(page.read_text("utf-8")):
            exec(compile(snippet, page.name, "exec"), namespace)
    assert namespace["dsp"] is dsp


def test_every_export_is_in_the_reference():
    listed = re.findall(
        r"::: diffrax_splitting\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8")
    )
    assert sorted(listed) == sorted(dsp.__all__)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted(set(dsp.__all__) - {"paths"}))
def test_every_public_name_has_an_example_that_runs(name, float32):
    [example] = re.findall(
        r"```python\n(.*?) *```", getattr(dsp, name).__doc__, re.DOTALL
    )
    namespace = {"dsp": dsp, "dfx": dfx, "jax": jax, "jnp": jax.numpy, "jr": jax.random}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec(textwrap.dedent(example), namespace | {"key": jax.random.key(0)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "old_solver, calculus, growth",
    [(dfx.Euler(), "ito", 0.05), (dfx.Heun(), "stratonovich", 0.05 + 0.5**2 / 2)],
)
def test_the_two_steps_of_a_move_keep_the_equation(old_solver, calculus, growth):
    def end(key, takes_our_solver):
        bm = dsp.LevyGrid(t0=0, t1=1, dt=0.02, shape=(), key=key)
        terms = sde(lambda t, y, args: 0.05 * y, lambda t, y, args: 0.5 * y)(bm)
        ours = dsp.choose_solver(terms, t0=0, y0=1.0, calculus=calculus)
        return final(terms, ours if takes_our_solver else old_solver, 1.0, 0.02)

    for takes_our_solver in (False, True):
        ends = jax.vmap(end, (0, None))(keys(10_000), takes_our_solver)
        assert_mean(ends, math.exp(growth))
