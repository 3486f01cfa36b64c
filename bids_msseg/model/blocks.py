"""Working through long arrays a block at a time. On a CPU, every intermediate of a block then stays in the cache."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

# A GPU wants few launches instead.
CPU_BLOCK, GPU_BLOCK = 2**15, 2**19

Carry = TypeVar("Carry")


class Block(NamedTuple):
    """The last block reaches back into the one before. `fresh` marks the items that no earlier block had."""

    first: Int[Array, ""]
    fresh: Bool[Array, " item"]

    def of(self, values: Array, axis: int = 0) -> Array:
        return jax.lax.dynamic_slice_in_dim(
            values, self.first, len(self.fresh), axis % values.ndim, allow_negative_indices=False
        )

    def stored(self, whole: Array, part: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(whole, part, self.first, 0, allow_negative_indices=False)


def fold_blocks(update: Callable[[Carry, Block], Carry], start: Carry, count: int) -> Carry:
    device = jax.default_device.value or jax.devices()[0]
    size = min(CPU_BLOCK if device.platform == "cpu" else GPU_BLOCK, count)

    def advance(index: Array, carry: Carry) -> Carry:
        first = jnp.minimum(index * size, count - size)
        return update(carry, Block(first, first + jnp.arange(size) >= index * size))

    return jax.lax.fori_loop(0, -(-count // size), advance, start)
