"""Working through long arrays a block at a time. This is for speed alone, and changes no result.

A step over millions of voxels makes several intermediate arrays of that length. On a CPU, those of one block stay in
the processor's cache.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

# A GPU wants few launches instead.
CPU_BLOCK, GPU_BLOCK = 2**15, 2**19

Carry = TypeVar("Carry")


class Block(NamedTuple):
    """The items from `first` on.

    All blocks have one size, so the last one overlaps the one before. `fresh` marks the items that no earlier block
    had: multiply by it before summing.
    """

    first: Int[Array, ""]
    fresh: Bool[Array, " item"]

    def of(self, values: Array, axis: int = 0) -> Array:
        """This block's part of an array."""
        return jax.lax.dynamic_slice_in_dim(
            values, self.first, len(self.fresh), axis % values.ndim, allow_negative_indices=False
        )

    def stored(self, whole: Array, part: Array) -> Array:
        """The array `whole`, with this block's part replaced."""
        return jax.lax.dynamic_update_slice_in_dim(whole, part, self.first, 0, allow_negative_indices=False)


def fold_blocks(update: Callable[[Carry, Block], Carry], start: Carry, count: int) -> Carry:
    """Call `carry = update(carry, block)` for each block of `count` items, in one compiled loop."""
    device = jax.default_device.value or jax.devices()[0]
    size = min(CPU_BLOCK if device.platform == "cpu" else GPU_BLOCK, count)

    def advance(index: Array, carry: Carry) -> Carry:
        first = jnp.minimum(index * size, count - size)
        return update(carry, Block(first, first + jnp.arange(size) >= index * size))

    return jax.lax.fori_loop(0, -(-count // size), advance, start)
