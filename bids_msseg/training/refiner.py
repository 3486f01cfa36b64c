"""Train the refining network that ships as `atlas/refiner.json`.

    python -m bids_msseg.training.refiner OUT DATASET [DATASET ...]

Each dataset has T1w and FLAIR scans, with lesion masks under `derivatives/manual`. OUT gets `refiner.json`, and under
`held-out/` each scan's lesions from a network that never saw that patient, after each step of the refinement.
"""

import argparse
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import nibabel as nb
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bids_msseg.atlas.labels import LESION
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.refiner import Network, Refiner, blend, log_odds, predict, require_core
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.lesion_sampling import sample_lesions
from bids_msseg.segmentation.pipeline import computing, fit_scan
from bids_msseg.segmentation.refinement import describe_candidates
from bids_msseg.settings import Settings

UNITS = 16
STEPS = 2500
BATCH = 1024
DRAWS_PER_SCAN = 30_000
WEIGHT_DECAY = 1e-3
# A patient's say grows only with this power of their lesion load, so that light loads are not drowned out.
LOAD_POWER = 0.3


class Example(NamedTuple):
    """One scan's candidates. `name` is the path of its labels below an output folder."""

    patient: str
    name: Path
    features: dict[str, Float[np.ndarray, " candidate"]]
    truth: Float[np.ndarray, " candidate"]
    voxels: Int[np.ndarray, "3 candidate"]
    grid: Grid


def read_examples(dataset: Path, settings: Settings) -> Iterator[Example]:
    manual = dataset / "derivatives/manual"
    for file in sorted(manual.rglob("*_label-L_mask.nii.gz")):
        stem = file.parent.relative_to(manual) / file.name.removesuffix("_label-L_mask.nii.gz")
        scan, fit = fit_scan({name: dataset / f"{stem}_{name}.nii.gz" for name in ("T1w", "FLAIR")}, settings)
        labelling = label_voxels(scan, fit)
        chosen, features = describe_candidates(scan, fit, labelling, sample_lesions(scan, fit, labelling, settings))
        mask, voxels = load_volume(file, mask=True), scan.voxels
        truth = resample(mask.data, mask.grid, voxels.grid)[voxels.mask][chosen]
        name = Path(dataset.name, f"{stem}_dseg.nii.gz")
        yield Example(f"{dataset.name}/{stem.parts[0]}", name, features, truth, voxels.indices[:, chosen], voxels.grid)


def _draw(example: Example, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features, labels and weights of some candidates, with the easy dim ones drawn less often and weighted more."""
    features = example.features
    chances = np.where((example.truth > 0.5) | (features["smooth"] > 0.9) | (features["sampled"] > 0.05), 1, 0.1)
    drawn = random.choice(len(chances), DRAWS_PER_SCAN, p=chances / chances.sum())
    weights = example.grid.voxel_mm3 * chances.sum() / chances[drawn]
    weights /= max(example.truth.sum() * example.grid.voxel_mm3, 500) ** (1 - LOAD_POWER)
    return np.column_stack([values[drawn] for values in features.values()]), example.truth[drawn], weights


@jax.jit
def _optimize(key: PRNGKeyArray, features: Float[Array, "row feature"], truth: Array, weights: Array) -> Network:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def loss(network: Network, rows: Int[Array, " batch"]) -> Float[Array, ""]:
        errors = optax.sigmoid_binary_cross_entropy(log_odds(network, features[rows]), truth[rows])
        size = sum(jnp.sum(part**2) for part in (network.hidden, network.output, network.direct))
        return jnp.mean(weights[rows] * errors) + WEIGHT_DECAY * size

    def step(state: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        gradient = jax.grad(loss)(state[0], jax.random.randint(key, (BATCH,), 0, len(features)))
        updates, moments = optimizer.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    hidden_key, output_key, batch_key = jax.random.split(key, 3)
    hidden, output = jax.random.normal(hidden_key, (features.shape[1], UNITS)), jax.random.normal(output_key, (UNITS,))
    start = Network(0.2 * hidden, jnp.zeros(UNITS), 0.1 * output, jnp.zeros(features.shape[1]), jnp.zeros(()))
    return jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(batch_key, STEPS))[0][0]


def train_refiner(examples: Sequence[Example]) -> Refiner:
    random, visits = np.random.default_rng(0), Counter(example.patient for example in examples)
    features, truth, weights = (
        np.concatenate(parts) for parts in zip(*(_draw(each, random) for each in examples), strict=True)
    )
    weights /= np.repeat([visits[example.patient] for example in examples], DRAWS_PER_SCAN)
    weights /= 5 * np.mean(weights * truth)
    means, spreads = features.mean(axis=0), features.std(axis=0) + 1e-3
    network = _optimize(jax.random.key(0), (features - means) / spreads, truth, weights.astype(np.float32))
    return Refiner(tuple(examples[0].features), means, spreads, jax.device_get(network))


def write_held_out(examples: Sequence[Example], folder: Path, threshold: float) -> None:
    for patient in dict.fromkeys(example.patient for example in examples):
        refiner = train_refiner([example for example in examples if example.patient != patient])
        for example in (example for example in examples if example.patient == patient):
            steps = {"sampler": example.features["sampled"], "network": predict(refiner, example.features)}
            steps["blend"] = blend(steps["network"], steps["sampler"])
            steps["core"] = require_core(steps["blend"], example.voxels)
            for step, probability in steps.items():
                labels = np.zeros(example.grid.shape, np.uint8)
                labels[tuple(example.voxels[:, probability > threshold])] = LESION
                (folder / step / example.name).parent.mkdir(parents=True, exist_ok=True)
                nb.save(nb.Nifti1Image(labels, example.grid.affine), folder / step / example.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("datasets", type=Path, nargs="+")
    args, settings = parser.parse_args(), Settings()
    with computing(settings):
        examples = [example for dataset in args.datasets for example in read_examples(dataset, settings)]
        if len({example.patient for example in examples}) < 2:
            parser.error("The datasets have lesion masks of fewer than two patients under derivatives/manual.")
        write_held_out(examples, args.out / "held-out", settings.threshold)
        names, means, spreads, network = train_refiner(examples)
    arrays = {"means": means, "spreads": spreads, **network._asdict()}
    stored = {"names": names} | {key: np.round(np.asarray(value, float), 5).tolist() for key, value in arrays.items()}
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
    (args.out / "refiner.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
