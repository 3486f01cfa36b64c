"""One simulated head, segmented on the GPU and on the CPU."""

import logging
import time
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from bids_msseg import runtime
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import LESION
from bids_msseg.atlas.store import load_atlas
from bids_msseg.result import SegmentedScan
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.inputs import Source
from bids_msseg.segmentation.pipeline import segment_scan
from bids_msseg.settings import Settings
from bids_msseg.simulation.heads import simulate_scan

VOXEL_MM = 1.0
# The volumes of smaller structures move by more than this check allows, from rounding alone.
SMALLEST_MM3 = 1000

logger = logging.getLogger(__name__)


class Timing(NamedTuple):
    """The first scan also compiles or loads the functions."""

    device: str
    first_seconds: float
    seconds: float


class Difference(NamedTuple):
    name: str
    value: float
    limit: float


def check_gpu() -> tuple[Timing, Timing, list[Difference]]:
    logger.info("Simulating a T1w and a FLAIR of %g mm.", VOXEL_MM)
    with computing(Settings(device="cpu")):
        images = simulate_scan(load_atlas(atlas_folder(None)), seed=1, voxel_mm=VOXEL_MM).images
    (gpu, on_gpu), (cpu, on_cpu) = _timed(images, "gpu"), _timed(images, "cpu")
    return gpu, cpu, differences(on_gpu, on_cpu)


def _timed(images: Mapping[str, Source], device: Literal["cpu", "gpu"]) -> tuple[Timing, SegmentedScan]:
    logger.info("Segmenting them twice on the %s.", device.upper())
    seconds = []
    for _ in range(2):
        start = time.monotonic()
        result = segment_scan(images, Settings(device=device))
        seconds.append(time.monotonic() - start)
    return Timing(runtime.jax_device(device).device_kind, *seconds), result


def differences(found: SegmentedScan, expected: SegmentedScan) -> list[Difference]:
    """The limits are a few times what rounding changes between two builds on a CPU."""
    ours, theirs = (np.asarray(each.labels.dataobj) for each in (found, expected))
    brain, lesions = np.asarray(expected.brain_mask.dataobj) > 0, (ours == LESION, theirs == LESION)
    large = {label: mm3 for label, mm3 in expected.volumes.items() if mm3 >= SMALLEST_MM3 and label != LESION}
    changes = [abs(found.volumes[label] / mm3 - 1) for label, mm3 in large.items()]
    unshared = int(np.sum(lesions[0] ^ lesions[1])) / max(int(np.sum(lesions)), 1)
    return [
        Difference("Voxels of the brain with another label", float(np.mean(ours[brain] != theirs[brain])), 0.01),
        Difference("Largest difference in a structure's volume", float(np.max(changes)), 0.015),
        Difference("Lesion voxels that the other mask lacks", unshared, 0.03),
    ]
