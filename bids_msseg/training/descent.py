"""Training one U-Net on patches, by Adam, with checkpoints."""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from bids_msseg.compilation.jit import KEEP_BARRIERS
from bids_msseg.errors import InputError
from bids_msseg.lesions.unet import Activations, Weights, log_odds
from bids_msseg.training.checkpoint import CHECKPOINT_SECONDS, Run, load_checkpoint, save_checkpoint
from bids_msseg.training.cutting import Truth
from bids_msseg.training.settings import LesionSettings
from bids_msseg.training.unet_gradient import convolve_for_training

# Draws one patch: its channels, and what the network should mark.
Draw = Callable[[np.random.Generator], tuple[Float[np.ndarray, "slice x y channel"], Truth]]

BATCH = 4
WARM_UP_STEPS = 100
# A voxel of the smallest lesion counts this many times more, which falls to 0 at this many voxels in a slice.
SMALL_WEIGHT, LARGE_VOXELS = 3.0, 45
# The overlap counts this many voxels as agreed in advance, so that a batch without lesions has one.
FREE_VOXELS = 30.0
ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(0.02))

logger = logging.getLogger(__name__)


def loss(weights: Weights, inputs: Activations, truth: Float[Array, "batch slice x y"]) -> Float[Array, ""]:
    """Cross-entropy and soft Dice, less the rim of each patch, which sees too little."""
    inner = np.s_[:, 1:-1, 2:-2, 2:-2]
    # One patch at a time stays in a processor's cache.
    odds = jnp.concatenate([log_odds(weights, patch[None], convolve_for_training) for patch in inputs])[inner]
    found, truth = jax.nn.sigmoid(odds), truth[inner]

    def overlap(axes: tuple[int, ...]) -> Array:
        agreed, size = (found * truth).sum(axes), (found**2 + truth**2).sum(axes)
        return jnp.mean((2 * agreed + FREE_VOXELS) / (size + FREE_VOXELS))

    # A small lesion has few voxels, so each counts for more.
    around = jax.lax.reduce_window(truth, 0.0, jax.lax.add, (1, 1, 9, 9), (1, 1, 1, 1), "SAME")
    emphasis = 1 + SMALL_WEIGHT * truth * jnp.clip(1 - around / LARGE_VOXELS, 0, 1)
    # By patch as well as by batch, so that a large lesion does not drown out the small ones.
    return (
        10 * (emphasis * optax.sigmoid_binary_cross_entropy(odds, truth)).mean()
        + 1
        - (overlap((1, 2, 3)) + overlap((0, 1, 2, 3))) / 2
    )


@partial(jax.jit, compiler_options=KEEP_BARRIERS)
def _descend(
    state: tuple[Weights, Any], inputs: Activations, truth: Array, rate: float
) -> tuple[tuple[Weights, Any], Array]:
    weights, moments = state
    value, gradient = jax.value_and_grad(loss)(weights, inputs, truth)
    updates, moments = ADAM.update(gradient, moments, weights)
    return (jax.tree.map(lambda weight, update: weight - rate * update, weights, updates), moments), value


def train_model(
    draw: Draw,
    start: Mapping[str, np.ndarray],
    settings: LesionSettings,
    checkpoint: Path,
    request: dict[str, Any],
) -> dict[str, np.ndarray]:
    """A step depends on its number alone, so a run that resumes from `checkpoint` ends as if it had not stopped."""
    run = Run((start, ADAM.init(start)), {}, [])  # type: ignore[arg-type]
    if checkpoint.exists():
        run = load_checkpoint(checkpoint, run, request)
        logger.info("Resuming from %s, after step %d", checkpoint, len(run.scores))
    state, losses = run.state, run.scores
    since, saved = time.monotonic(), len(losses)
    for step in range(len(losses), settings.steps):
        random = np.random.default_rng([settings.random_seed, step])
        patches = [draw(random) for _ in range(BATCH)]
        rate = settings.rate * min((step + 1) / WARM_UP_STEPS, 1, 2 * (1 - step / settings.steps))
        state, value = _descend(state, *(np.array(part, np.float32) for part in zip(*patches, strict=True)), rate)
        losses.append(float(value))
        if not np.isfinite(losses[-1]):
            raise InputError("Training diverged: the loss is not finite. Start again with a lower --learning-rate.")
        if (seconds := time.monotonic() - since) > CHECKPOINT_SECONDS or len(losses) == settings.steps:
            left = seconds / (len(losses) - saved) * (settings.steps - len(losses)) / 60
            logger.info(
                "%s, step %d of %d: loss %.3f, %.0f minutes left",
                checkpoint.stem,
                len(losses),
                settings.steps,
                np.mean(losses[saved:]),
                left,
            )
            save_checkpoint(checkpoint, Run(state, {}, losses), request)
            since, saved = time.monotonic(), len(losses)
    return jax.device_get(state[0])
