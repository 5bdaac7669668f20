"""The result of multilevel Monte Carlo."""

import dataclasses

import jax
import numpy as np

from .._util.display import shown
from .._util.types import Tree


@dataclasses.dataclass(frozen=True)
class MultilevelEstimate:
    """What `multilevel_monte_carlo` returns. Printing it gives a table of the levels.

    If the payoff is a PyTree, so are its means, errors and variances.

    Attributes:
        mean: The estimate.
        standard_error: Its sampling error.
        bias: An estimate of the size of the bias that is left.
        converged: Whether the two together meet the target.
        steps: For each level, the steps of its fine solve.
        num_paths: For each level, the paths drawn.
        level_means: For each level, the mean of fine minus coarse, with any
            extrapolation.
        level_variances: For each level, the variance of fine minus coarse.
        level_costs: For each level, the steps taken over all its paths.

    Example:
        ```python
        def payoff(bm, dt):
            return jnp.exp(bm.evaluate(0, 1))
        assert dsp.multilevel_monte_carlo(payoff, key, 0.1, t0=0, t1=1).converged
        ```
    """

    mean: Tree
    standard_error: Tree
    bias: Tree
    converged: bool
    steps: np.ndarray
    num_paths: np.ndarray
    level_means: Tree
    level_variances: Tree
    level_costs: np.ndarray

    def headline(self) -> str:
        trees = map(jax.tree.leaves, (self.standard_error, self.bias))
        return "\n".join(
            f"{jax.tree_util.keystr(place)} {shown(np.asarray(mean), 8)} ± "
            f"{shown(np.asarray(error), 2)}, bias {shown(np.asarray(bias), 2)}".strip()
            for (place, mean), error, bias in zip(
                jax.tree.leaves_with_path(self.mean), *trees, strict=True
            )
        )

    def __repr__(self) -> str:
        """The table is of the payoff's first entry."""
        status = "converged" if self.converged else "NOT converged"
        means, variances = (
            jax.tree.leaves(x)[0].reshape(len(self.steps), -1)[:, 0]
            for x in (self.level_means, self.level_variances)
        )
        columns = (self.steps, self.num_paths, means, variances, self.level_costs)
        rows = [
            "{:7d} {:11d} {:11.3e} {:10.2e} {:9.2e}".format(*row)
            for row in zip(*columns, strict=True)
        ]
        header = "  steps       paths        mean   variance      cost"
        return "\n".join([f"{self.headline()} ({status})", header, *rows])


def with_structure(estimate: MultilevelEstimate, like: Tree) -> MultilevelEstimate:
    """An estimate of flat entries, in the structure of the payoff."""
    leaves, structure = jax.tree.flatten(like)

    def shaped(flat: np.ndarray) -> Tree:
        parts = np.split(flat, np.cumsum([x.size for x in leaves])[:-1], axis=-1)
        pairs = zip(parts, leaves, strict=True)
        return structure.unflatten(
            [a.reshape(a.shape[:-1] + x.shape)[()] for a, x in pairs]
        )

    names = ("mean", "standard_error", "bias", "level_means", "level_variances")
    return dataclasses.replace(
        estimate, **{x: shaped(getattr(estimate, x)) for x in names}
    )
