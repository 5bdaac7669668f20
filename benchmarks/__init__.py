"""Longer studies. Run each from the project's root, as `python -m benchmarks.<name>`."""

import sys
from pathlib import Path

# The examples are plain scripts that import one another, and the studies reuse them.
sys.path.append(str(Path(__file__).parents[1] / "examples"))
