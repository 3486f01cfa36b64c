"""The time and memory of the group level, for a trial of copies of one real patient's three visits."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks.reuse import Bench
from benchmarks.speed import timed
from bids_msseg.cli import app
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums, typed_rows
from bids_msseg.derivatives.writing import table_text

PARTICIPANTS, SITES, ORIGINAL = 2000, 20, "sub-14"
OPTIONS = ("--predictors", "edss", "sdmt", "--covariates", "age", "sex", "icv", "site")


def copy_participant(source: Path, out: Path, name: str, random: np.random.Generator) -> None:
    """Images are hard links. Volumes are scattered and changes dropped at random, to give something to test."""
    folder, records = out / name, []
    for path in (path for path in sorted(source.rglob("*")) if path.is_file()):
        copy = folder / str(path.relative_to(source)).replace(ORIGINAL, name)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.name.endswith(("_dseg.json", "_changes.json")) and CHECKSUMS in (text := path.read_text()):
            records.append((copy, json.loads(text.replace(ORIGINAL, name))))
        elif path.name.endswith(("_volumes.tsv", "_changes.tsv")):
            columns, rows = typed_rows(path)
            for row in rows:
                row |= {key: row[key] * random.normal(1, 0.02) for key in ("volume_mm3", "to_volume_mm3") if key in row}
            copy.write_text(table_text([row for row in rows if "change" not in row or random.random() < 0.7], columns))
        else:
            copy.hardlink_to(path)
    for path, record in records:
        record[CHECKSUMS] |= checksums(path.parent, [each for each in record[CHECKSUMS] if each.endswith(".tsv")])
        for entry in record.get("Inputs", {}).values():
            entry["SHA256"] = random.bytes(32).hex()
        path.write_text(json.dumps(record, indent=2))
    (out / f"{name}.html").write_text("<html></html>")


def build_trial(original: Path, folder: Path, participants: int = PARTICIPANTS) -> None:
    random, rows = np.random.default_rng(0), []
    shutil.copytree(original, folder / "out", ignore=shutil.ignore_patterns("sub-*", "logs", ".work", "group"))
    for name in (f"sub-{number:04}" for number in range(participants)):
        copy_participant(original / ORIGINAL, folder / "out", name, random)
        days = np.cumsum([0, *random.integers(150, 500, 2)])
        visits = [{"session_id": f"ses-{label}", "days_from_baseline": day} for label, day in enumerate(days, 1)]
        (folder / "bids" / name).mkdir(parents=True)
        (folder / "bids" / name / f"{name}_sessions.tsv").write_text(table_text(visits, list(visits[0])))
        about = {"group": random.choice(["placebo", "treated"]), "age": random.integers(18, 60)}
        about |= {"sex": random.choice(["F", "M"]), "site": random.integers(SITES), "edss": random.integers(13) / 2}
        rows.append({"participant_id": name, **about, "sdmt": random.integers(25, 75)})
    (folder / "bids/participants.tsv").write_text(table_text(rows, list(rows[0])))


def measure(bench: Bench) -> dict:
    folder = bench.folder(__name__)
    original, trial = folder / "original", folder / "trial"
    if app.main(
        [str(bench.data / "catania"), str(original), "participant", "--participant-label", "14", "--longitudinal"]
    ):
        raise SystemExit(f"Catania 14 was not segmented. The log in {original} says why.")
    shutil.rmtree(trial, ignore_errors=True)
    build_trial(original, trial)
    command = [Path(sys.executable).with_name("bids-msseg"), trial / "bids", trial / "out", "group", *OPTIONS]
    seconds, _, gb = timed(command, {})
    report_mb = (trial / "out/group/report.html").stat().st_size / 1e6
    shutil.rmtree(trial)
    return {"participants": PARTICIPANTS, "seconds": seconds, "gb": gb, "report_mb": report_mb}
