"""Each patient's lesion load when the FLAIR is raised to a power, which changes its contrast and nothing else."""

from benchmarks.reuse import Bench
from benchmarks.scans import load, patients, segmented, with_power
from benchmarks.scoring import label_volumes
from bids_msseg.atlas.labels import LESION

POWERS = (1, 0.6, 1.7)


def measure(bench: Bench) -> dict:
    rows = []
    for patient in patients(bench.data):
        for power in POWERS:
            result = segmented(bench, with_power(load(patient.images), power))
            about = {"scan": patient.name, "power": power, "status": result.quality["status"]}
            rows.append(about | {"ml": label_volumes(result.labels)[LESION] / 1000})
    return {"rows": rows}
