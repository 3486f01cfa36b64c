"""The U-Net's convolution within slices, with a gradient that is fast on a CPU.

XLA's own gradient for the kernel takes up to eight times as long as the convolution. Here it is one matrix product:
the input's three shifts along one axis, against the output gradient's three shifts along the other.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bids_msseg.lesions.unet import convolve_planes
from bids_msseg.model.blocks import materialize

Planes = Float[Array, "plane x y channel"]
Kernel = Float[Array, "3 3 inputs outputs"]


@jax.custom_vjp
def convolve_for_training(planes: Planes, kernel: Kernel) -> Planes:
    return convolve_planes(planes, kernel)


def _forward(planes: Planes, kernel: Kernel) -> tuple[Planes, tuple[Planes, Kernel]]:
    return convolve_planes(planes, kernel), (planes, kernel)


def _backward(saved: tuple[Planes, Kernel], gradient: Planes) -> tuple[Planes, Kernel]:
    planes, kernel = saved
    product = materialize(_shifts(planes, 2).T @ _shifts(gradient, 1))
    product = product.reshape(3, kernel.shape[2], 3, kernel.shape[3])
    return convolve_planes(gradient, kernel[::-1, ::-1].swapaxes(2, 3)), product.transpose(2, 0, 1, 3)[::-1]


def _shifts(planes: Planes, axis: int) -> Float[Array, "pixel three_channels"]:
    padded = jnp.pad(planes, [(1, 1) if other == axis else (0, 0) for other in range(4)])
    parts = [jax.lax.slice_in_dim(padded, first, first + planes.shape[axis], axis=axis) for first in range(3)]
    return jnp.concatenate(parts, axis=-1).reshape(-1, 3 * planes.shape[-1])


convolve_for_training.defvjp(_forward, _backward)
