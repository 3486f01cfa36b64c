"""A scan's files that come from its post-contrast T1w. They need no new fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from nibabel import Nifti1Image

from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.formats import write_image, write_transform
from bids_msseg.derivatives.saved import ENHANCEMENT, POST_CONTRAST, POST_CONTRAST_IMAGE, PROBLEM
from bids_msseg.derivatives.staging import ScanFiles
from bids_msseg.errors import InputError
from bids_msseg.settings import Settings
from bids_msseg.threads import together

_TRANSFORM = "from-postcontrast_to-T1w_mode-image_xfm.txt"
_DESCRIPTIONS = {
    POST_CONTRAST_IMAGE: "The post-contrast T1w around the brain, aligned, at the native one's level in white matter",
    ENHANCEMENT: "1 plus the signal gained after contrast, as a share of white matter's. 0 where it is not known.",
}


def write_post_contrast(
    files: ScanFiles,
    scan: Scan,
    record: Mapping[str, Any],
    native: Nifti1Image,
    labels: Nifti1Image,
    settings: Settings,
) -> Float[np.ndarray, "x y z"] | None:
    """Returns the enhancement. An image that cannot be used fails nothing else: the record gets its problem."""
    for image in _DESCRIPTIONS:
        for ending in (image, image.replace(".nii.gz", ".json"), _TRANSFORM):
            (files / ending).unlink(missing_ok=True)
    if scan.post_contrast is None or POST_CONTRAST not in record:
        return None
    from bids_msseg.segmentation.devices import computing, on_the_cpu
    from bids_msseg.segmentation.post_contrast import align_post_contrast, unmeasured

    path = scan.post_contrast.path
    try:
        with computing(on_the_cpu(settings)):
            found = align_post_contrast(path, native, labels)
    except InputError as error:
        record[POST_CONTRAST][PROBLEM] = unmeasured(error, path)
        return None
    about = {
        "Sources": [record[POST_CONTRAST]["Source"], record["Sources"][0]],
        "SkullStripped": read_json_object(files / "qc.json")["SkullStripped"]["T1w"],
    }

    def write(ending: str, image: Nifti1Image) -> None:
        write_image(files / ending, image, {"Description": _DESCRIPTIONS[ending]} | about)

    together(lambda: write(POST_CONTRAST_IMAGE, found.aligned), lambda: write(ENHANCEMENT, found.enhancement))
    write_transform(files / _TRANSFORM, found.transform)
    return np.asarray(found.enhancement.dataobj)
