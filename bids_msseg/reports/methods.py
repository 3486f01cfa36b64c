"""The sentences for a paper's methods that say how scans were segmented. They come from each result's own record."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from bids_msseg.derivatives.folder import PIPELINE
from bids_msseg.derivatives.saved import has_enhancement, has_native_t1
from bids_msseg.lesions.kinds import ENHANCING
from bids_msseg.words import joined

Provenance = Mapping[str, Any]
# In this release the refined model was a small network on single voxels, and there was no partial volume.
_FIRST_RELEASE = "0.1.0"
# In this one the change network alone decided what had changed.
_SECOND_RELEASE = "0.2.0"


def segmentation_methods(records: Sequence[Provenance]) -> str:
    """One paragraph for one or many scans. What holds for only some of them says for how many."""
    parts = (_software, _alignment, _fit, _sessions, _lesions, _black_holes, _enhancement, _changes, _volumes)
    return " ".join(
        sentence if count == len(records) else f"In {count} of the {len(records)} scans, {_uncapitalised(sentence)}"
        for part in parts
        for sentence, count in Counter(map(part, records)).most_common()
        if sentence
    )


def _uncapitalised(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


def _version(record: Provenance) -> str:
    return record["Versions"].get(PIPELINE, "")


def _software(record: Provenance) -> str:
    what = "Brain structures" + " and white-matter lesions" * record["Settings"]["lesions"]
    return (
        f"{what} were segmented from {joined(record['Contrasts'])} with {PIPELINE} {_version(record)}, "
        "which builds on the contrast-adaptive generative model of Cerri et al. (2021) and Puonti et al. (2016)."
    )


def _alignment(record: Provenance) -> str:
    others = [name for name in record["Contrasts"] if name != record["Reference"]]
    verb = "were" if len(others) > 1 else "was"
    return f"The {joined(others)} {verb} rigidly aligned to the {record['Reference']}." * bool(others)


def _fit(record: Provenance) -> str:
    return (
        f"A deformable probabilistic atlas, Gaussian models of log intensity with {record['Settings']['covariance']} "
        "covariance, and a smooth bias field were fitted to the images."
    )


def _sessions(record: Provenance) -> str:
    if "FittedAgainst" in record:
        return (
            "The session was registered deformably to the first and the preceding session, whose results were left "
            "unchanged, and took its mesh from the first."
        )
    if "FittedTogether" not in record:
        return ""
    return (
        "The participant's sessions were fitted together, each with its own deformation of a subject-specific mesh, "
        "found by deformable registration of the sessions' images."
    )


def _changes(record: Provenance) -> str:
    settings, compared = record["Settings"], {"FittedTogether", "FittedAgainst"} & set(record)
    if not compared or not settings["lesions"] or _version(record) == _FIRST_RELEASE:
        return ""
    network = f"Changes in lesions were detected by a U-Net trained on simulated pairs{_weights(record, 'change')}"
    if _version(record) == _SECOND_RELEASE:
        return f"{network}."
    if settings["lesion_masks"]:
        return "Changes in lesions were taken from the supplied masks."
    return f"{network}, whose answer was combined with each session's own segmentation."


def _lesions(record: Provenance) -> str:
    settings = record["Settings"]
    if not settings["lesions"]:
        return ""
    if settings["lesion_masks"]:
        return "Lesions were taken from supplied masks."
    shape = "with" if settings["shape_model"] else "without"
    sampled = f"Lesion probabilities were sampled from the generative model {shape} its learned shape prior"
    return f"{sampled}{_refinement(record)}, and thresholded at {settings['lesion_threshold']}."


def _black_holes(record: Provenance) -> str:
    return (
        "Black holes were the parts of lesions that were no brighter than the cortex on the native T1w "
        "(after Filippi et al., JAMA Neurol 2021), a rule that was not validated against raters."
    ) * (record["Settings"]["lesions"] and has_native_t1(record))


def _enhancement(record: Provenance) -> str:
    return (
        f"A lesion was called enhancing if a part of it gained at least {ENHANCING:.0%} of the signal of the "
        "surrounding white matter on the rigidly aligned post-contrast T1w, which took no part in the segmentation; "
        "that rule was not validated against raters. An enhancing lesion was no black hole."
    ) * has_enhancement(record)


def _refinement(record: Provenance) -> str:
    if record["Settings"]["lesion_model"] == "paper":
        return ""
    if _version(record) == _FIRST_RELEASE:
        return ", refined by a small trained neural network" * ("FLAIR" in record["Contrasts"])
    # The U-Net does not read a PDw.
    if set(record["Contrasts"]) == {"PDw"}:
        return ""
    return f", refined by an ensemble of U-Nets trained on labelled scans{_weights(record, 'lesion')}"


def _weights(record: Provenance, network: str) -> str:
    digest = record.get("Networks", {}).get(f"{network}_network")
    return f" (weights {digest[:8]})" if digest else ""


def _volumes(record: Provenance) -> str:
    partial = ", with partial volume modelled at the borders of CSF" * (_version(record) != _FIRST_RELEASE)
    load = ", and lesion load is the volume of the lesion mask" * record["Settings"]["lesions"]
    return f"Structure volumes are sums of posterior probabilities{partial}{load}."
