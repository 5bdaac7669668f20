"""All that is tuned to a platform. It changes time and memory, and never a path."""

import dataclasses
from collections.abc import Callable

import jax


@dataclasses.dataclass(frozen=True)
class Lanes:
    """How many members of a batch run at once, where they finish at different times."""

    share: int  # one in so many, within the bounds below
    most: int
    fewest_adaptive: int
    fewest_numbers: int  # of state, for fixed steps that may stop
    fewest_stopping: int
    jumping_share: int  # in place of `share`, for the few that jump in half a step
    # A round is as long as the turns before it, divided by this. So the rounds, which
    # copy the states, are few, and a member that finishes idles for little of its time.
    round_share: int

    # Cheap turns need many lanes, but at the end those idle while the slowest runs.

    def for_adaptive(self, size: int) -> int:
        return min(max(size // self.share, self.fewest_adaptive), self.most)

    def for_stopping(self, size: int, numbers: int) -> int:
        """For a state of so many `numbers`."""
        fewest = max(self.fewest_numbers // numbers, self.fewest_stopping)
        return min(max(size // self.share, fewest), self.most)

    def for_jumping(self, size: int) -> int:
        return min(max(size // self.jumping_share, self.fewest_stopping), self.most)


# From the size of a batch, to the number of its lanes.
Width = Callable[[Lanes, int], int]


@dataclasses.dataclass(frozen=True)
class Tuning:
    """A `None` switches a device off.

    Attributes:
        block_numbers: About how many numbers of state a block of fixed steps holds.
        block_steps: The most steps in such a block.
        wide_from: A step on so many numbers fills the vector units. It then draws its
            own noise, which stays in the cache, and its result is `computed_once`.
        longest_short_state: A vector up to this long is stepped with the batch last.
        idle_products: How many `computed_once` adds. XLA shares a kernel between threads
            only if it counts more operations than bytes, and it counts no sine.
        threaded_from: A loop over so many numbers asks for threads.
        narrowing_from: In a descent of so many lanes, the deepest finish apart.
        fences_draws: Whether to keep the normals out of the kernel of a step, where XLA
            in JAX 0.12 does not vectorise them.
        lanes: For batches of adaptive paths, and of paths that may stop.
        chunk_size: How many keys of a large batch a thread takes at once.
        batch_size: The default of `monte_carlo` and `quasi_monte_carlo`.
        level_batch_size: The default of `multilevel_monte_carlo` on random points. On
            Sobol points it is twice that.
        sobol_numbers: The most numbers that a level's batch of Sobol paths holds.
    """

    block_numbers: int
    block_steps: int
    wide_from: int | None
    longest_short_state: int
    idle_products: int | None
    threaded_from: int | None
    narrowing_from: int | None
    fences_draws: bool
    lanes: Lanes | None
    chunk_size: int | None
    batch_size: int
    level_batch_size: int
    sobol_numbers: int


# Measured on two cores.
CPU = Tuning(
    block_numbers=2**16,
    block_steps=2**9,
    wide_from=64,
    longest_short_state=16,
    idle_products=8,
    threaded_from=512,
    narrowing_from=512,
    fences_draws=True,
    lanes=Lanes(
        share=16,
        most=4096,
        fewest_adaptive=128,
        fewest_numbers=1024,
        fewest_stopping=64,
        jumping_share=64,
        round_share=4,
    ),
    chunk_size=4096,
    batch_size=8192,
    level_batch_size=1024,
    sobol_numbers=2**22,
)

# Not measured. Each branch on data waits for the host there, so it takes the plain road:
# every path at once, in few and large kernels.
ACCELERATOR = Tuning(
    block_numbers=2**22,
    block_steps=2**9,
    wide_from=None,
    longest_short_state=0,
    idle_products=None,
    threaded_from=None,
    narrowing_from=None,
    fences_draws=False,
    lanes=None,
    chunk_size=None,
    batch_size=2**17,
    level_batch_size=2**14,
    sobol_numbers=2**26,
)

BY_PLATFORM = {"cpu": CPU}


def tuning(platform: str | None = None) -> Tuning:
    """By default, that of the platform on which JAX puts new arrays."""
    if platform is None:
        device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        platform = str(getattr(device, "platform", device) or jax.default_backend())
    return BY_PLATFORM.get(platform, ACCELERATOR)


def reaches(size: int, threshold: int | None) -> bool:
    return threshold is not None and size >= threshold
