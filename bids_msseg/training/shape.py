"""Training the lesion shape model: epochs, validation and checkpoints.

On a CPU, each whole mask of a batch takes gigabytes, so a run there needs small batches of crops. A network that is
trained only briefly drops specks, but also trims true lesions.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bids_msseg.atlas.store import atlas_identity
from bids_msseg.atlas.vae_layers import DECODED, GRID
from bids_msseg.errors import InputError
from bids_msseg.files import file_digest
from bids_msseg.images.grid import Grid
from bids_msseg.lesions.vae import Weights
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.training.ascent import State, ascend, begin, mean_bound, random_weights, with_moments_of
from bids_msseg.training.bound import constant_rate_bound, scored_part
from bids_msseg.training.checkpoint import CHECKPOINT_SECONDS, Run, load_checkpoint, save_checkpoint
from bids_msseg.training.masks import ROTATIONS, TrainingMask, draw_batch, read_masks, split, whole
from bids_msseg.training.new_atlas import save_trained, work_folder
from bids_msseg.training.settings import ShapeSettings

# Each use of chance has its own stream, so that a step depends on its number alone.
_SPLIT, _WEIGHTS, _ORDER, _STEP = range(4)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingPlan:
    """What a run trains on and is judged by."""

    settings: ShapeSettings
    vae_grid: Grid
    training: Sequence[TrainingMask]
    validation: Sequence[TrainingMask]

    @property
    def examples(self) -> int:
        return len(self.training) * len(ROTATIONS)

    @property
    def epoch_steps(self) -> int:
        return math.ceil(self.examples / self.settings.batch_size)


def train_shape(masks_dir: Path, derivatives: Path | None, base: Path, folder: Path, settings: ShapeSettings) -> bool:
    """Write `base` with a newly trained network to `folder`. Returns whether that beats a constant lesion rate."""
    checkpoint, trained = work_folder(folder) / "checkpoint.npz", load_trained(base)
    masks = read_masks(masks_dir, derivatives, trained)
    parts = split(masks, settings.validation_fraction, _stream(settings, _SPLIT))
    plan = TrainingPlan(settings, Grid(GRID, trained.atlas.vae_affine), *parts)
    rate = _mean_load(plan.training, plan.vae_grid) / math.prod(DECODED)
    if not rate:
        raise InputError(f"The masks in {masks_dir} that are not held out have no lesions. Add some that do.")
    baseline = constant_rate_bound(_mean_load(plan.validation, plan.vae_grid), rate)
    logger.info("Masks: %d to train on, %d held out. Steps an epoch: %d.", *map(len, parts), plan.epoch_steps)
    logger.info("A constant lesion rate gives the held-out masks %.0f nats each. Higher is better.", baseline)

    weights: Any = _first_weights(plan, rate) if settings.start == "random" else trained.atlas.vae
    run, request = Run(begin(weights), weights, []), _describe(plan, base)
    if checkpoint.exists():
        run = load_checkpoint(checkpoint, run, request)
        logger.info("Resuming from %s, after step %d", checkpoint, run.state.steps)
    run = _train(plan, run, partial(save_checkpoint, checkpoint, request=request))

    best = int(np.argmax(run.scores))
    logger.info("Keeping the weights after epoch %d, whose held-out bound is %.0f nats", best, run.scores[best])
    outcome = {
        "Epochs": len(run.scores) - 1,
        "BestEpoch": best,
        "HeldOutBounds": run.scores,
        "ConstantRateBound": baseline,
    }
    save_trained(replace(trained.atlas, vae=jax.device_get(run.best)), folder, request | outcome)
    if best == 0:
        logger.warning("No epoch improved on the start, so the new atlas has the starting weights.")
    return run.scores[best] > baseline


def _first_weights(plan: TrainingPlan, rate: float) -> Weights:
    """Normalised on a mask with a fairly heavy load, so that few others drive the network much harder."""
    by_load = sorted(plan.training, key=lambda mask: mask.lesions.sum() * mask.grid.voxel_mm3)
    example = whole(next(mask for mask in by_load[3 * len(by_load) // 4 :] if mask.lesions.any()), plan.vae_grid)
    return with_moments_of(random_weights(_stream(plan.settings, _WEIGHTS), rate), example, jax.random.key(0))


def _train(plan: TrainingPlan, run: Run, save: Callable[[Run], None]) -> Run:
    run = run if run.scores else _validate(plan, run)
    since, bounds = time.monotonic(), []
    while len(run.scores) <= plan.settings.epochs:
        state, bound = _step(plan, run.state)
        run, position = run._replace(state=state), (int(state.steps) - 1) % plan.epoch_steps + 1
        bounds.append(bound)
        if position == plan.epoch_steps or time.monotonic() - since > CHECKPOINT_SECONDS:
            logger.info(
                "Epoch %d of %d, step %d of %d: training bound %.0f nats, %.2f s a step",
                *(len(run.scores), plan.settings.epochs, position, plan.epoch_steps),
                *(np.mean(bounds), (time.monotonic() - since) / len(bounds)),
            )
            run = _validate(plan, run) if position == plan.epoch_steps else run
            save(run)
            since, bounds = time.monotonic(), []
    return run


def _step(plan: TrainingPlan, state: State) -> tuple[State, float]:
    settings, number = plan.settings, int(state.steps)
    epoch, position = divmod(number, plan.epoch_steps)
    order = _stream(settings, _ORDER, epoch).permutation(plan.examples)
    examples = order.take(position * settings.batch_size + np.arange(settings.batch_size), mode="wrap")
    random = _stream(settings, _STEP, number)
    batch = draw_batch(plan.training, examples, plan.vae_grid, settings.crop, random)
    key = jax.random.key(random.integers(2**32, dtype=np.uint32))
    state, bound = ascend(state, batch, key, settings.learning_rate, keep_moments=settings.keeps_moments)
    return state, _finite(float(bound))


def _validate(plan: TrainingPlan, run: Run) -> Run:
    bound = _finite(_held_out_bound(plan, run.state.average))
    logger.info("Held-out bound after epoch %d: %.0f nats", len(run.scores), bound)
    best = run.state.average if bound > max(run.scores, default=-math.inf) else run.best
    return Run(run.state, best, [*run.scores, bound])


def _held_out_bound(plan: TrainingPlan, weights: Weights) -> float:
    """On whole masks, with the same noise every time."""
    batches = (whole(mask, plan.vae_grid) for mask in plan.validation)
    return float(np.mean([float(mean_bound(weights, batch, jax.random.key(i))) for i, batch in enumerate(batches)]))


def _finite(bound: float) -> float:
    if not math.isfinite(bound):
        raise InputError("Training diverged: the bound is not finite. Start again with a lower --learning-rate.")
    return bound


def _mean_load(masks: Sequence[TrainingMask], vae_grid: Grid) -> float:
    return float(np.mean([np.count_nonzero(scored_part(whole(mask, vae_grid))) for mask in masks]))


def _stream(settings: ShapeSettings, use: int, number: int = 0) -> np.random.Generator:
    return np.random.default_rng([settings.random_seed, use, number])


def _describe(plan: TrainingPlan, base: Path) -> dict[str, Any]:
    """All that a run depends on, but its length."""

    def listed(masks: Sequence[TrainingMask]) -> list[dict[str, Any]]:
        return [
            {"Name": mask.path.name, "SHA256": file_digest(mask.path), "BoxToAtlas": mask.grid.affine.round(3).tolist()}
            for mask in masks
        ]

    return {
        "Tool": "train-shape",
        "BaseAtlas": atlas_identity(base),
        **{name.title().replace("_", ""): value for name, value in asdict(plan.settings).items() if name != "epochs"},
        "TrainingMasks": listed(plan.training),
        "HeldOutMasks": listed(plan.validation),
    }
