"""Adam's ascent of the shape model's bound, as a pure step."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bids_msseg.lesions.architecture import CODE_SPREAD, DECODER, parameter_shapes
from bids_msseg.lesions.network import Weights
from bids_msseg.training.bound import Batch, lower_bound
from bids_msseg.training.settings import PAPER_BATCH_SIZE

MOMENT_RATE = 0.1
# At first the code's noise would drown what the encoder has to say.
FIRST_SPREAD_BIAS = -2.0

_adam = optax.scale_by_adam()


class State(NamedTuple):
    weights: Weights
    optimizer: optax.OptState
    steps: Int[Array, ""]


def random_weights(random: np.random.Generator, lesion_rate: float) -> dict[str, np.ndarray]:
    """Glorot's uniform kernels, and an output that starts near the constant lesion rate."""
    weights = {}
    for name, shape in parameter_shapes().items():
        if name.endswith("kernel"):
            limit = math.sqrt(6 / (math.prod(shape[:3]) * sum(shape[3:])))
            weights[name] = random.uniform(-limit, limit, shape).astype(np.float32)
        else:
            weights[name] = np.full(shape, name.endswith(("gamma", "variance")), np.float32)
    weights[f"{CODE_SPREAD.name}/bias"] += FIRST_SPREAD_BIAS
    weights[f"{DECODER[-1].name}/bias"] += math.log(lesion_rate / (1 - lesion_rate))
    return weights


@jax.jit
def begin(weights: Weights) -> State:
    return State(weights, _adam.init(_learned(weights)), jnp.int32(0))


@partial(jax.jit, static_argnames="keep_moments")
def ascend(
    state: State, batch: Batch, key: PRNGKeyArray, learning_rate: float, *, keep_moments: bool
) -> tuple[State, Float[Array, ""]]:
    """One step, and the batch's mean bound before it.

    Lesion loads differ a hundredfold, so a batch smaller than the paper's borrows the rest from the moving moments.
    """
    rate = jnp.maximum(MOMENT_RATE, 1 / (state.steps + 1))
    share = jnp.clip(len(batch.masks) / PAPER_BATCH_SIZE, rate, 1)

    def objective(learned: Weights) -> tuple[Array, Weights]:
        bounds, used = lower_bound({**state.weights, **learned}, batch, key, None if keep_moments else share)
        return bounds.mean(), used

    (bound, used), gradient = jax.value_and_grad(objective, has_aux=True)(_learned(state.weights))
    direction, optimizer = _adam.update(gradient, state.optimizer)
    weights = {
        name: old + (learning_rate * direction[name] if name in gradient else rate / share * (used[name] - old))  # type: ignore[index]
        for name, old in state.weights.items()
    }
    return State(weights, optimizer, state.steps + 1), bound


@jax.jit
def mean_bound(weights: Weights, batch: Batch, key: PRNGKeyArray) -> Float[Array, ""]:
    """With the stored moments, as the network is used in segmentation."""
    return lower_bound(weights, batch, key)[0].mean()


def _learned(weights: Weights) -> Weights:
    return {name: value for name, value in weights.items() if "/moving_" not in name}
