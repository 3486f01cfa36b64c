"""Fitting a long computation to the device. This is for speed alone, and changes no result beyond rounding.

A step over many voxels makes dozens of intermediate arrays. A CPU is fastest if it works on blocks so small that those
stay in its cache. A GPU wants the opposite: few launches, on whole arrays, and no branch that the host must decide.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Bool, Int

from bids_msseg import runtime

# Rows that lie a power of two apart would compete for the same places in the cache.
CPU_BLOCK, GPU_BLOCK = 1552, 2**19
# On a CPU, a sum is split into this many parts for threads. It is fixed, so that no result depends on the cores.
CPU_PARTS = 2

Carry = TypeVar("Carry")
Value = TypeVar("Value")
# The first item, and the one after the last.
Span = tuple[Int[Array, ""] | int, Int[Array, ""] | int]


def on_cpu() -> bool:
    """Whether the default device is a CPU. Functions are traced for that device."""
    return not runtime.is_gpu(jax.default_device.value or jax.devices()[0])


def materialize(value: Value) -> Value:
    """The value, stored in memory. A CPU's compiler would otherwise compute it anew in each place that uses it."""

    def stored(array: Array) -> Array:
        in_c_order = with_layout_constraint(array, Layout(tuple(range(array.ndim)))) if array.ndim > 1 else array
        return jax.lax.optimization_barrier(in_c_order)

    return jax.tree.map(stored, value) if on_cpu() else value


def only_if(needed: Bool[Array, ""], compute: Callable[[], Value], otherwise: Value) -> Value:
    """`compute()` if it is needed. A GPU computes it in any case, since a branch would have to wait for the host."""
    if on_cpu():
        return jax.lax.cond(needed, compute, lambda: otherwise)
    return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), otherwise)


def parts_of(count: int) -> list[Span]:
    """Spans that cover `count` items, to be worked on side by side."""
    return list(pairwise(np.linspace(0, count, 1 + (CPU_PARTS if on_cpu() else 1)).astype(np.int32)))


class Block(NamedTuple):
    """The items from `first` on.

    All blocks have one size, so the last one overlaps the one before. `fresh` marks the wanted items that no earlier
    block had: multiply by it before summing.
    """

    first: Int[Array, ""]
    fresh: Bool[Array, " item"]

    def of(self, values: Array, axis: int = 0) -> Array:
        """This block's part of an array."""
        return jax.lax.dynamic_slice_in_dim(
            values, self.first, len(self.fresh), axis % values.ndim, allow_negative_indices=False
        )

    def stored(self, whole: Array, part: Array, axis: int = 0) -> Array:
        """The array `whole`, with this block's part replaced."""
        return jax.lax.dynamic_update_slice_in_dim(
            whole, materialize(part), self.first, axis % whole.ndim, allow_negative_indices=False
        )


def block_size(count: int, on_a_cpu: int | None = None, on_a_gpu: int = GPU_BLOCK) -> int:
    return min((on_a_cpu or CPU_BLOCK) if on_cpu() else on_a_gpu, count)


def fold_blocks(
    update: Callable[[Carry, Block], Carry], start: Carry, count: int, span: Span | None = None, size: int | None = None
) -> Carry:
    """Call `carry = update(carry, block)` for each block of `count` items, or of those in `span`, in one loop."""
    size, (low, high) = size or block_size(count), span or (0, count)
    # A GPU masks what lies outside the span, so that the number of turns is known when it compiles.
    begin, end = (low, high) if on_cpu() else (0, count)

    def advance(index: Array, carry: Carry) -> Carry:
        first = jnp.minimum(begin + index * size, count - size)
        items = first + jnp.arange(size)
        return update(carry, Block(first, (items >= jnp.maximum(begin + index * size, low)) & (items < high)))

    return jax.lax.fori_loop(0, (end - begin + size - 1) // size, advance, start)


def map_blocks(
    function: Callable[[Block], Value],
    count: int,
    axis: int = 0,
    span: Span | None = None,
    size: int | None = None,
    fill: int = 0,
) -> Value:
    """What `function` gives for each block, joined along `axis`. Outside the span, the values mean nothing.

    The result starts out as `fill`. The compiler holds on to one such array for all results that start out alike, and
    copies it. So large results of one shape need less memory if their `fill` differs.
    """

    def whole(part: jax.ShapeDtypeStruct) -> Array:
        shape = list(part.shape)
        shape[axis] = count
        return jnp.full(shape, fill, part.dtype)

    # It is traced once, for both its shapes and the loop.
    function = jax.jit(function, inline=True)
    shapes = jax.eval_shape(function, Block(jnp.zeros((), int), jnp.zeros(size or block_size(count), bool)))

    def update(results: Value, block: Block) -> Value:
        block = block._replace(first=block.first.astype(int))
        return jax.tree.map(lambda result, part: block.stored(result, part, axis), results, function(block))

    return fold_blocks(update, jax.tree.map(whole, shapes), count, span, size)
