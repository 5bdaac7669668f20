"""The studies behind `docs/benchmarks.md`. Run them with `python -m benchmarks`."""

import sys
from pathlib import Path

# The examples are plain scripts that import one another, and the studies reuse them.
sys.path.append(str(Path(__file__).parents[1] / "examples"))
