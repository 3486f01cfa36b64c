"""The network's convolutions, arranged so that their gradients are fast.

The gradient of a strided convolution is a dilated one, so those run on cells of eight voxels instead. XLA's CPU
convolution also copies its input once for each of 27 taps, which here is done to whichever side has fewer channels.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bids_msseg.atlas.vae_layers import Layer
from bids_msseg.lesions.vae import Weights, convolve, convolve_transposed, split_phases
from bids_msseg.model.blocks import on_cpu

Activations = Float[Array, "batch x y z channel"]


def encoder_sums(weights: Weights, layer: Layer, values: Activations) -> Activations:
    """Equals `convolve`."""
    kernel = weights[f"{layer.name}/kernel"]
    if layer.stride == 1:
        return convolve(values, kernel, 1)
    x, y, z = ((size + 1) // 2 for size in values.shape[1:4])
    cells = jnp.pad(values, [(0, 0), (0, 1), (0, 1), (0, 1), (0, 0)]).reshape(len(values), x, 2, y, 2, z, 2, -1)
    cells = cells.transpose(0, 1, 3, 5, 2, 4, 6, 7).reshape(len(values), x, y, z, -1)
    return _convolve_cells(cells, split_phases(kernel), pad=0)


def decoder_sums(weights: Weights, layer: Layer, values: Activations) -> Activations:
    """Equals `convolve_transposed`."""
    kernel = weights[f"{layer.name}/kernel"]
    if layer.stride == 1:
        return convolve_transposed(values, kernel, 1)
    cells = _convolve_cells(values, jnp.flip(split_phases(kernel), (0, 1, 2)).swapaxes(3, 4), pad=2)
    x, y, z = cells.shape[1:4]
    phases = cells.reshape(len(cells), x, y, z, 2, 2, 2, layer.outputs).transpose(0, 1, 4, 2, 5, 3, 6, 7)
    return phases.reshape(len(cells), 2 * x, 2 * y, 2 * z, layer.outputs)[:, :-1, :-1, :-1]


def _convolve_cells(values: Activations, taps: Float[Array, "3 3 3 inputs outputs"], pad: int) -> Activations:
    return _as_product(values, taps, pad) if on_cpu() else convolve(values, taps, 1, pad)


def _as_product(values: Activations, taps: Float[Array, "3 3 3 inputs outputs"], pad: int) -> Activations:
    inputs, outputs = taps.shape[3:]
    if inputs <= outputs:
        return _unfold(jnp.pad(values, [(0, 0), *[(pad, pad)] * 3, (0, 0)])) @ taps.reshape(-1, outputs)
    sums = _fold(values @ jnp.moveaxis(jnp.flip(taps, (0, 1, 2)), 3, 0).reshape(inputs, -1))
    return sums[:, *(slice(2 - pad, size - 2 + pad) for size in sums.shape[1:4])]


def _unfold(values: Activations) -> Activations:
    """Each site's 27 neighbours, side by side in its channels."""
    for axis in (3, 2, 1):
        size = values.shape[axis] - 2
        values = jnp.concatenate([jax.lax.slice_in_dim(values, tap, tap + size, axis=axis) for tap in range(3)], -1)
    return values


def _fold(values: Activations) -> Activations:
    """The adjoint of `_unfold`."""
    for axis in (1, 2, 3):
        first, second, third = (
            jnp.pad(part, [(tap, 2 - tap) if other == axis else (0, 0) for other in range(5)])
            for tap, part in enumerate(jnp.split(values, 3, axis=-1))
        )
        values = first + second + third
    return values
