import re
from pathlib import Path

import jax
import pytest

import diffrax_splitting as dsp

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.repeats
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
