import ast
import subprocess
import sys
from pathlib import Path

import pytest

import diffrax_splitting

pytestmark = pytest.mark.quick
PACKAGE = Path(diffrax_splitting.__file__).parent
LAYERS = [
    "_util",
    "_analysis",
    "_backend",
    "_brownian",
    "paths",
    "_diffrax",
    "_sde",
    "_splitting",
    "_dense",
    "_protocol",
    "_model_parts",
    "_solvers",
    "_boundaries",
    "_jumps",
    "_stepping",
    "_adaptive",
    "_adjoint",
    "_models",
    "_solve",
    "_monte_carlo",
    "_moved",
    "__init__",
]


def test_imports_run_one_way_and_avoid_private_modules():
    for file in PACKAGE.rglob("*.py"):
        place = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if not isinstance(node, ast.ImportFrom):
                continue
            if node.level == 0:
                assert "._" not in node.module, file
            elif node.level == len(place):
                target = (node.module or node.names[0].name).partition(".")[0]
                assert LAYERS.index(target) < LAYERS.index(place[0]), file


def test_importing_changes_no_setting_and_needs_no_optional_library():
    program = """
import sys, diffrax, jax
before = dict(jax.config.values)
sys.modules["matplotlib"] = sys.modules["tqdm"] = None
import diffrax_splitting
assert before == jax.config.values
# This is refused once a backend has started, as `jax.distributed.initialize` is.
jax.config.update("jax_num_cpu_devices", 2)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
