"""False lesions in brains that have none, or next to none. No scan is judged by a network that saw its hospital."""

import nibabel as nb
import numpy as np
from scipy import ndimage

from benchmarks.held_out import atlas_without, fitted
from benchmarks.reuse import Bench
from benchmarks.scans import Images, load, segmented, unlabelled, with_power
from benchmarks.scoring import label_volumes
from bids_msseg import Settings
from bids_msseg.atlas.labels import LESION
from bids_msseg.lesions.lesion_input import tissue_levels
from bids_msseg.lesions.network_input import INPUT_CONTRASTS
from bids_msseg.lesions.normal_template import look_up
from bids_msseg.segmentation.devices import computing
from bids_msseg.simulation.healthy import healthy_images
from bids_msseg.simulation.implants import Kind
from bids_msseg.training.lesion_network import Start, template_of

# The people with the fewest lesions, from each hospital.
SOURCES = ("ljubljana_sub-07", "unlabelled_sub-04", "catania_sub-18_ses-1", "ms3seg_sub-01")
STRENGTHS = (0.5, 1, 2)
# The four young people of oasis.
YOUNG = ("1000", "1001", "1003", "1004")


def healthy_head(bench: Bench, source: str, strength: float) -> Images:
    """A T1w and a FLAIR with the source's anatomy, tissue contrast and noise, and the pattern of all the scans."""
    example = fitted(bench)[source].examples["all"]
    scan, spacing, levels = example.network_input, example.grid.spacing, tissue_levels(example.network_input)
    pattern = look_up(template_of(list(fitted(bench).values()), Start()), example.standard)
    # The rim of the source's lesions may be labelled as gray matter.
    near = ndimage.distance_transform_edt(example.truth < 0.3, spacing) <= 2
    kinds = np.where(near & (example.kinds == Kind.CORTEX), Kind.WHITE, example.kinds)
    pattern *= strength * levels.spread[:, None, None, None]
    images, random = (
        healthy_images(kinds, pattern, np.exp(levels.gray), scan.csf, 0.6 / spacing),
        np.random.default_rng(0),
    )
    # About half of white matter's variance is noise.
    images = np.abs(images + (levels.white_sd / np.sqrt(2))[:, None, None, None] * random.standard_normal(images.shape))
    return {
        name: nb.Nifti1Image((1000 * image * (kinds != Kind.OUTSIDE)).astype("f4"), example.grid.affine)
        for name, image in zip(INPUT_CONTRASTS[:2], images, strict=False)
    }


def measure(bench: Bench) -> dict:
    def load_ml(images: Images, without: str | None) -> float:
        settings = Settings(atlas_dir=atlas_without(bench, without)) if without else None
        return label_volumes(segmented(bench, images, settings).labels)[LESION] / 1000

    with computing(Settings()):
        simulated = [
            {"source": source, "strength": strength, "ml": load_ml(healthy_head(bench, source, strength), site)}
            for source, site in ((source, fitted(bench)[source].site) for source in SOURCES)
            for strength in STRENGTHS
        ]
        nearly = unlabelled(bench.data)[0]
        real = [
            {"power": power, "held_out": bool(without), "ml": load_ml(with_power(load(nearly.images), power), without)}
            for without in (nearly.hospital, None)
            for power in (1, 2)
        ]
    young = [min((bench.data / "oasis").glob(f"sub-{label}/**/*_T1w.nii.gz")) for label in YOUNG]
    return {"simulated": simulated, "real": real, "t1w_ml": [load_ml(load({"T1w": path}), None) for path in young]}
