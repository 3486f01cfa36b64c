"""The VAE that is the prior on the shape of lesions (the paper's section 3.1.1), on dense grids.

The encoder takes a lesion map z to the mean and standard deviation of the code h. The decoder takes h to the logit of
f_i(h), which scales each voxel's prior of lesion. `atlas/vae_layers.py` lists the layers. Training runs all of them
here. Segmentation runs only the small inner ones here, and the outer ones in `sparse_vae.py`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.atlas.vae_layers import BATCH_NORM_EPSILON, CODE_MEAN, CODE_SPREAD, Layer
from bids_msseg.model.blocks import materialize, on_cpu
from bids_msseg.model.mesh import take

# A convolution is done as a product while its input, copied for each tap, has no more values than this.
MOST_GATHERED = 2**22

Weights = Mapping[str, Any]


def activate(weights: Weights, layer: Layer, sums: Float[Array, "... channel"]) -> Float[Array, "... channel"]:
    """What follows a layer's convolution: bias, ReLU, and batch norm with its stored moments."""
    values = sums + weights[f"{layer.name}/bias"]
    if layer.relu:
        values = jax.nn.relu(values)
    if layer.norm is None:
        return values
    scale = weights[f"{layer.norm}/gamma"] * jax.lax.rsqrt(
        weights[f"{layer.norm}/moving_variance"] + BATCH_NORM_EPSILON
    )
    return (values - weights[f"{layer.norm}/moving_mean"]) * scale + weights[f"{layer.norm}/beta"]


def convolve(
    values: Float[Array, "batch x y z inputs"], kernel: Float[Array, "k k k inputs outputs"], stride: int, pad: int = 0
) -> Float[Array, "batch u v w outputs"]:
    """A 3D convolution. Without `pad`, it is computed only where the kernel fits."""
    if on_cpu() and values.size * math.prod(kernel.shape[:3]) <= MOST_GATHERED * stride**3:
        return _as_product(jnp.pad(values, [(0, 0), *[(pad, pad)] * 3, (0, 0)]), kernel, stride)
    layout = ("NXYZC", "XYZIO", "NXYZC")
    return jax.lax.conv_general_dilated(values, kernel, (stride,) * 3, [(pad, pad)] * 3, dimension_numbers=layout)


def _as_product(values: Float[Array, "batch x y z inputs"], kernel: Array, stride: int) -> Array:
    """Each site's neighbours, side by side, times the kernel. A CPU's own 3D convolution is ten times slower."""
    numbers = np.arange(math.prod(values.shape[:4]), dtype=np.int32).reshape(values.shape[:4])
    sites = numbers[:, *(slice(0, size - len(kernel) + 1, stride) for size in values.shape[1:4])]
    taps = numbers[0, : len(kernel), : len(kernel), : len(kernel)]
    rows = materialize(jnp.asarray(sites.ravel())[:, None] + taps.ravel())
    around = materialize(take(materialize(values).reshape(-1, values.shape[-1]), rows))
    return (around.reshape(sites.size, -1) @ kernel.reshape(-1, kernel.shape[-1])).reshape(*sites.shape, -1)


def split_phases(kernel: Float[Array, "5 5 5 fine coarse"]) -> Float[Array, "3 3 3 phases coarse"]:
    """A kernel of width 5 and stride 2, rewritten as one of width 3 and stride 1.

    The fine grid is grouped into cells of 2 x 2 x 2 voxels. A voxel's place in its cell is its phase, and the eight
    phases become channels.
    """
    padded = jnp.pad(kernel, [(0, 1)] * 3 + [(0, 0)] * 2).reshape(3, 2, 3, 2, 3, 2, *kernel.shape[3:])
    return padded.transpose(0, 2, 4, 1, 3, 5, 6, 7).reshape(3, 3, 3, -1, kernel.shape[4])


def convolve_transposed(
    values: Float[Array, "batch x y z inputs"], kernel: Float[Array, "k k k outputs inputs"], stride: int
) -> Float[Array, "batch u v w outputs"]:
    """The adjoint of `convolve`, for the decoder's two kinds of layer: width 3 with stride 1, and width 5 with
    stride 2.

    With stride 2, it computes each cell's eight phases and interleaves them. Inserting zeros instead is 60 times
    slower.
    """
    taps = kernel if stride == 1 else split_phases(kernel)
    cells = convolve(values, taps[::-1, ::-1, ::-1].swapaxes(3, 4), 1, pad=2)
    if stride == 1:
        return cells
    batch, x, y, z, _ = cells.shape
    voxels = cells.reshape(batch, x, y, z, 2, 2, 2, -1).transpose(0, 1, 4, 2, 5, 3, 6, 7)
    return voxels.reshape(batch, 2 * x, 2 * y, 2 * z, -1)[:, :-1, :-1, :-1]


def encode_through(
    weights: Weights, layers: Sequence[Layer], values: Float[Array, "batch x y z channel"]
) -> tuple[Float[Array, "batch u v w 16"], Float[Array, "batch u v w 16"]]:
    """The code's mean and standard deviation, from the input of `layers`, which end the encoder.

    The paper's figure calls the softplus a variance, but the published weights were trained with it as the deviation.
    """

    def apply(layer: Layer, inputs: Array) -> Array:
        return activate(weights, layer, convolve(inputs, weights[f"{layer.name}/kernel"], layer.stride))

    for layer in layers:
        values = apply(layer, values)
    return apply(CODE_MEAN, values), jax.nn.softplus(apply(CODE_SPREAD, values))


def decode_through(
    weights: Weights, layers: Sequence[Layer], code: Float[Array, "batch u v w 16"]
) -> Float[Array, "batch x y z channel"]:
    """The output of `layers`, which begin the decoder."""
    values = code
    for layer in layers:
        values = activate(weights, layer, convolve_transposed(values, weights[f"{layer.name}/kernel"], layer.stride))
    return values
