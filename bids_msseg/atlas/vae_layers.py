"""The layers of the VAE, under the names of the published weights."""

from typing import NamedTuple

GRID = (197, 233, 189)
# The decoder's output is smaller than the grid, and is centred in it.
DECODED = (189, 221, 189)
DECODED_OFFSET = (4, 6, 0)
CODE_SHAPE = (1, 5, 7, 5, 16)
BATCH_NORM_EPSILON = 1e-3


class Layer(NamedTuple):
    name: str
    width: int
    inputs: int
    outputs: int
    stride: int
    relu: bool = False
    norm: str | None = None


ENCODER = (
    Layer("aconv_1", 5, 1, 32, 2, True, "abatch_n_e_1"),
    Layer("aconv_2", 5, 32, 24, 2, True, "abatch_n_e_2"),
    Layer("aconv_3", 5, 24, 16, 2, True, "abatch_n_e_3"),
    Layer("aconv_4", 5, 16, 16, 2, True, "abatch_n_e_4"),
    Layer("aconv_5", 3, 16, 16, 1, True, "abatch_n_e_5"),
)
CODE_MEAN = Layer("amu", 3, 16, 16, 1)
CODE_SPREAD = Layer("asigma", 3, 16, 16, 1)
DECODER = (
    Layer("adeconv_0", 3, 16, 16, 1, False, "abatch_n_d_0"),
    Layer("adeconv_1", 3, 16, 16, 1, True, "abatch_n_d_1"),
    Layer("adeconv_2", 5, 16, 16, 2, True, "abatch_n_d_2"),
    Layer("adeconv_3", 5, 16, 24, 2, True, "abatch_n_d_3"),
    Layer("adeconv_4", 5, 24, 32, 2, True, "abatch_n_d_4"),
    Layer("adeconv_5", 5, 32, 1, 2),
)


def parameter_shapes() -> dict[str, tuple[int, ...]]:
    """Kernels are (x, y, z, in, out) in the encoder and (x, y, z, out, in) in the decoder."""
    shapes: dict[str, tuple[int, ...]] = {}
    for layer in (*ENCODER, CODE_MEAN, CODE_SPREAD, *DECODER):
        channels = (layer.outputs, layer.inputs) if layer in DECODER else (layer.inputs, layer.outputs)
        shapes[f"{layer.name}/kernel"] = (layer.width,) * 3 + channels
        shapes[f"{layer.name}/bias"] = (layer.outputs,)
        if layer.norm:
            for part in ("beta", "gamma", "moving_mean", "moving_variance"):
                shapes[f"{layer.norm}/{part}"] = (layer.outputs,)
    return shapes
