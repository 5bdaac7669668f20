"""The sizes of a path's accepted blocks, in two bits each on average.

The blocks are the leaves of binary trees, and the record lists the nodes of those trees
in order: a 0 for one that was halved, and a 1 for a block. A gradient must reserve room
for the longest solve on every path, so a byte for each block would be most of its memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, UInt32

from .._brownian.positions import power_of_two_below

_BITS = 32
# No block is so deep that its zeros and its 1 lie in more words than this.
_WINDOW = 3


def _words_for(blocks: int) -> int:
    return 2 * blocks // _BITS + 2 * _WINDOW


class BlockSizes(NamedTuple):
    """A cursor counts the bits from the start of the whole record."""

    words: UInt32[Array, " words"]
    first: Array  # the number of its first word, if it is only a part

    @classmethod
    def blank(cls, blocks: int, like: Array) -> "BlockSizes":
        """With room for so many `blocks`, and on the devices of `like`."""
        words = jnp.zeros_like(like, jnp.uint32, shape=(_words_for(blocks),))
        return cls(words, first=jnp.zeros_like(like, jnp.int32))

    def part(self, cursor: Array, blocks: int) -> "BlockSizes":
        """Of a whole record, enough for so many `blocks` from the `cursor` on."""
        count = min(_words_for(blocks), len(self.words))
        first = jnp.minimum(cursor // _BITS, len(self.words) - count)
        return BlockSizes(lax.dynamic_slice_in_dim(self.words, first, count), first)

    def written(
        self, cursor: Array, share: Array, keeps: Array
    ) -> tuple["BlockSizes", Array]:
        """With a block that is this `share` of the largest one from its start. It also
        gives the next cursor."""
        place = cursor + jnp.round(-jnp.log2(share)).astype(jnp.int32)
        bit = keeps.astype(jnp.uint32) << (place % _BITS).astype(jnp.uint32)
        words = self.words.at[place // _BITS - self.first].add(bit, mode="drop")
        return BlockSizes(words, self.first), jnp.where(keeps, place + 1, cursor)

    def read(self, cursor: Array, dtype: DTypeLike) -> tuple[Array, Array]:
        """The share of the block at the `cursor`, and the next cursor."""
        places = cursor // _BITS - self.first + jnp.arange(_WINDOW, dtype=jnp.int32)
        words = list(jnp.take(self.words, places, mode="clip"))
        offset = cursor % _BITS
        words[0] &= ~jnp.uint32(0) << offset.astype(jnp.uint32)
        zeros = jnp.zeros_like(cursor)
        for word in reversed(words):
            trailing = lax.population_count(~word & (word - 1)).astype(jnp.int32)
            zeros = trailing + jnp.where(word == 0, zeros, 0)
        halvings = zeros - offset
        share = power_of_two_below(1.5 * jnp.exp2(-halvings.astype(dtype)))
        return share, cursor + halvings + 1
