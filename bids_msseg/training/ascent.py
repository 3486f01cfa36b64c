"""Adam's ascent of the shape model's bound, as a pure step."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bids_msseg.atlas.vae_layers import CODE_SPREAD, DECODER, parameter_shapes
from bids_msseg.lesions.vae import Weights
from bids_msseg.training.bound import Batch, lower_bound

MOMENT_RATE = 0.1
AVERAGING_RATE = 0.05
# One overconfident guess at a heavy lesion load gives a gradient that would undo dozens of steps. So a gradient is cut
# to this multiple of the recent ones' size.
CLIP, CLIP_RATE = 2.0, 0.1
# At first the code's noise would drown what the encoder has to say.
FIRST_SPREAD_BIAS = -2.0

_adam = optax.scale_by_adam()


class State(NamedTuple):
    """`average` follows the weights without the jitter of single steps, and is what a run is judged by and saves."""

    weights: Weights
    average: Weights
    optimizer: optax.OptState
    usual_square: Float[Array, ""]
    steps: Int[Array, ""]


def random_weights(random: np.random.Generator, lesion_rate: float) -> dict[str, np.ndarray]:
    """Glorot's uniform kernels, and an output that starts at the constant lesion rate."""
    weights = {}
    for name, shape in parameter_shapes().items():
        if name.endswith("kernel"):
            limit = math.sqrt(6 / (math.prod(shape[:3]) * sum(shape[3:])))
            weights[name] = random.uniform(-limit, limit, shape).astype(np.float32)
        else:
            weights[name] = np.full(shape, name.endswith(("gamma", "variance")), np.float32)
    weights[f"{CODE_SPREAD.name}/bias"] += FIRST_SPREAD_BIAS
    weights[f"{DECODER[-1].name}/kernel"] *= 0
    weights[f"{DECODER[-1].name}/bias"] += math.log(lesion_rate / (1 - lesion_rate))
    return weights


@jax.jit
def with_moments_of(weights: Weights, batch: Batch, key: PRNGKeyArray) -> Weights:
    return lower_bound(weights, batch, key, measure=True)[1]


@jax.jit
def begin(weights: Weights) -> State:
    return State(weights, weights, _adam.init(_learned(weights)), jnp.float32(0), jnp.int32(0))


@partial(jax.jit, static_argnames="keep_moments")
def ascend(
    state: State, batch: Batch, key: PRNGKeyArray, learning_rate: float, *, keep_moments: bool
) -> tuple[State, Float[Array, ""]]:
    """One step, and the batch's mean bound before it."""

    def objective(learned: Weights) -> tuple[Array, Weights]:
        bounds, used = lower_bound({**state.weights, **learned}, batch, key, measure=not keep_moments)
        return bounds.mean(), used

    (bound, used), gradient = jax.value_and_grad(objective, has_aux=True)(_learned(state.weights))
    gradient, usual_square = clip(gradient, state.usual_square, state.steps)
    direction, optimizer = _adam.update(gradient, state.optimizer)
    weights = {
        name: old + (learning_rate * direction[name] if name in gradient else MOMENT_RATE * (used[name] - old))  # type: ignore[index]
        for name, old in state.weights.items()
    }
    average = optax.incremental_update(weights, state.average, AVERAGING_RATE)
    return State(weights, average, optimizer, usual_square, state.steps + 1), bound  # type: ignore[arg-type]


def clip(gradient: Weights, usual_square: Float[Array, ""], steps: Int[Array, ""]) -> tuple[Weights, Float[Array, ""]]:
    """The gradient, and the moving mean of the squared norms with this one in it."""
    square = sum(jnp.sum(part**2) for part in gradient.values())
    allowed = jnp.where(steps > 0, jnp.minimum(square, CLIP**2 * usual_square), square)
    clipped = {name: part * jnp.sqrt(allowed / square) for name, part in gradient.items()}
    return clipped, usual_square + jnp.maximum(CLIP_RATE, 1 / (steps + 1)) * (allowed - usual_square)


@jax.jit
def mean_bound(weights: Weights, batch: Batch, key: PRNGKeyArray) -> Float[Array, ""]:
    """With the stored moments, as the network is used in segmentation."""
    return lower_bound(weights, batch, key)[0].mean()


def _learned(weights: Weights) -> Weights:
    return {name: value for name, value in weights.items() if "/moving_" not in name}
