import re
import textwrap
from pathlib import Path

import diffrax as dfx
import jax
import pytest

import diffrax_splitting as dsp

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
