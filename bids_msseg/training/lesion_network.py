"""Training the lesion network or the change network on patches, with checkpoints."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from bids_msseg.errors import InputError
from bids_msseg.lesions.change_input import PAIR_CHANNELS
from bids_msseg.lesions.network_input import CHANNELS
from bids_msseg.lesions.unet import Activations, Weights, log_odds, random_weights
from bids_msseg.simulation.implants import LesionShape
from bids_msseg.training.checkpoint import CHECKPOINT_SECONDS, Run, load_checkpoint, save_checkpoint
from bids_msseg.training.examples import Example
from bids_msseg.training.pairs import draw_pair
from bids_msseg.training.patches import THIN_MM, draw_patch
from bids_msseg.training.settings import LesionSettings

# An ensemble answers with the mean of its models, which err differently. Each has its own seed, and these patches.
ENSEMBLES: dict[str, tuple[Callable, ...]] = {
    "lesions": (draw_patch, partial(draw_patch, pulling=True)),
    "changes": (draw_pair,),
}
BATCH = 4
WARM_UP_STEPS = 100
# Scans of thin slices get this share of the patches, however many thick ones there are.
THIN_SHARE = {"lesions": 0.6, "changes": 0.85}
# The overlap counts this many voxels as agreed in advance, so that a batch without lesions has one.
FREE_VOXELS = 30.0
ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(0.02))

logger = logging.getLogger(__name__)


def loss(weights: Weights, inputs: Activations, truth: Float[Array, "batch slice x y"]) -> Float[Array, ""]:
    """Cross-entropy and soft Dice, less the rim of each patch, which sees too little."""
    inner = np.s_[:, 1:-1, 2:-2, 2:-2]
    # One patch at a time stays in a processor's cache.
    odds, truth = jnp.concatenate([log_odds(weights, patch[None]) for patch in inputs])[inner], truth[inner]
    found = jax.nn.sigmoid(odds)

    def overlap(axes: tuple[int, ...]) -> Array:
        agreed, size = (found * truth).sum(axes), (found**2 + truth**2).sum(axes)
        return jnp.mean((2 * agreed + FREE_VOXELS) / (size + FREE_VOXELS))

    # By patch as well as by batch, so that a large lesion does not drown out the small ones.
    return (
        10 * optax.sigmoid_binary_cross_entropy(odds, truth).mean()
        + 1
        - (overlap((1, 2, 3)) + overlap((0, 1, 2, 3))) / 2
    )


@jax.jit
def _descend(
    state: tuple[Weights, Any], inputs: Activations, truth: Array, rate: float
) -> tuple[tuple[Weights, Any], Array]:
    weights, moments = state
    value, gradient = jax.value_and_grad(loss)(weights, inputs, truth)
    updates, moments = ADAM.update(gradient, moments, weights)
    return (jax.tree.map(lambda weight, update: weight - rate * update, weights, updates), moments), value


def chances(examples: Sequence[Example], people: Sequence[str], thin_share: float) -> Float[np.ndarray, " example"]:
    """Among thin scans and among thick ones, each person counts alike."""
    visits, thin = Counter(people), np.array([each.network_input.thickness_mm < THIN_MM for each in examples])
    weights = np.array([1 / visits[person] for person in people])
    for group, share in ((thin, thin_share), (~thin, 1 - thin_share)):
        weights[group] *= share / max(weights[group].sum(), 1)
    return weights / weights.sum()


def train_network(
    examples: Sequence[Example],
    people: Sequence[str],
    shapes: Sequence[LesionShape],
    start: Sequence[Mapping[str, np.ndarray]] | None,
    settings: LesionSettings,
    work: Path,
    request: dict[str, Any],
) -> list[dict[str, np.ndarray]]:
    """Each model of the ensemble in turn, from `start` or else from random weights, with checkpoints in `work`."""
    draws, ensemble = ENSEMBLES[settings.network], []
    weights = chances(examples, people, THIN_SHARE[settings.network])
    channels = PAIR_CHANNELS if settings.network == "changes" else CHANNELS

    def batch(draw: Callable, random: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
        return [draw(random, examples[index], shapes) for index in random.choice(len(examples), BATCH, p=weights)]

    for index, draw in enumerate(draws):
        logger.info("Training model %d of %d", index + 1, len(draws))
        own = replace(settings, random_seed=(settings.random_seed + index) % 2**32)
        first = start[index] if start else random_weights(np.random.default_rng(own.random_seed), channels)
        ensemble.append(_train_model(partial(batch, draw), first, own, work / f"member-{index + 1}.npz", request))
    return ensemble


def _train_model(
    batch: Callable[[np.random.Generator], list[tuple[np.ndarray, np.ndarray]]],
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
        patches = batch(np.random.default_rng([settings.random_seed, step]))
        rate = settings.rate * min((step + 1) / WARM_UP_STEPS, 1, 2 * (1 - step / settings.steps))
        state, value = _descend(state, *(np.array(part, np.float32) for part in zip(*patches, strict=True)), rate)
        losses.append(float(value))
        if not np.isfinite(losses[-1]):
            raise InputError("Training diverged: the loss is not finite. Start again with a lower --learning-rate.")
        if (seconds := time.monotonic() - since) > CHECKPOINT_SECONDS or len(losses) == settings.steps:
            left = seconds / (len(losses) - saved) * (settings.steps - len(losses)) / 60
            logger.info(
                "Step %d of %d: loss %.3f, %.0f minutes left",
                len(losses),
                settings.steps,
                np.mean(losses[saved:]),
                left,
            )
            save_checkpoint(checkpoint, Run(state, {}, losses), request)
            since, saved = time.monotonic(), len(losses)
    return jax.device_get(state[0])
