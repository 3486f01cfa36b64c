"""A Slurm job array over the unfinished participants, and the group job that follows it.

The version, the weights and the atlas of the installation that writes the jobs decide who is unfinished. So an image
that runs them should be of the same release.
"""

import hashlib
import logging
import math
import re
import shlex
import subprocess
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from bids_msseg.dataset.scan import Scan
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.words import counted
from bids_msseg.workflow.participant.job import Job
from bids_msseg.workflow.participant.rerun import has_work
from bids_msseg.workflow.resources import FEWEST_BESIDE_GPU, worker_bytes

logger = logging.getLogger(__name__)

# Slurm's own default is 1001.
ASSUMED_ARRAY_LIMIT = 1000
# Generous, since a task that runs out must be submitted again.
MINUTES_PER_TASK, MINUTES_PER_SCAN, GB_PER_CORE, LEAST_GB = 20, 10, 3, 6


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What to ask Slurm for. Without `time` and `memory`, they follow from the size of a task.

    `sessions` is the most that any task holds in memory at once.
    """

    cores: int
    sessions: int
    time: str | None
    memory: str | None
    gpu: str | None
    partition: str | None
    group_partition: str | None
    max_running: int | None
    sbatch_options: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Commands:
    """`launcher` is shell text that starts bids-msseg. The levels are its arguments, less a task's own labels."""

    launcher: str
    participant: Sequence[str]
    group: Sequence[str]


def unfinished_participants(scans: Sequence[Scan], job: Job) -> list[list[Scan]]:
    """The scans, which are sorted by participant, of each participant for whom a run would have work."""
    participants = [list(own) for _, own in groupby(scans, lambda scan: scan.participant)]
    return [own for own in participants if has_work(own, job)]


def array_limit() -> int | None:
    """The most tasks that the cluster allows in an array, if it can be asked."""
    try:
        config = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, timeout=60).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    return min(map(int, re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config)), default=None)


def split_into_tasks(participants: Sequence[list[Scan]], per_task: int, max_tasks: int | None) -> list[list[Scan]]:
    """Tasks of even size that keep a participant's scans together, made larger if there would be too many."""
    if (limit := array_limit()) == 0:
        raise InputError("This cluster has job arrays turned off (MaxArraySize is 0). Ask its administrators.")
    limit = min(filter(None, (limit, max_tasks)), default=ASSUMED_ARRAY_LIMIT)
    total = len(participants)
    count = math.ceil(total / per_task)
    if count > limit:
        count = limit
        logger.warning(
            "An array may have %s, so a task takes up to %d participants.", counted(count, "task"), -(-total // count)
        )
    shares = [participants[index * total // count : (index + 1) * total // count] for index in range(count)]
    return [[scan for own in share for scan in own] for share in shares]


def image_launcher(image: Path, inputs: Sequence[Path], outputs: Sequence[Path], *, gpu: bool) -> str:
    """Each path is mounted where it is on the host. The outputs come last, as they may lie within an input."""
    words = ["run", *(["--nv"] if gpu else [])]
    for path, mode in [*((path, "ro") for path in inputs), *((path, "rw") for path in outputs)]:
        if re.search(r"[,:\\]", str(path)):
            raise InputError(f"Apptainer's --bind cannot take {path}. Use a path without comma, colon or backslash.")
        words += ["--bind", f"{path}:{path}:{mode}"]
    return '"$(command -v apptainer || command -v singularity || echo apptainer)" ' + shlex.join([*words, str(image)])


def write_scripts(
    output_dir: Path, tasks: Sequence[Sequence[Scan]], commands: Commands, resources: Resources, *, by_session: bool
) -> Path:
    """Write the jobs, and return the script that submits them. Each call gets a folder, which also takes the logs."""
    folder = output_dir / "logs" / f"slurm_{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:8]}"
    scripts = {"group.sh": [f"exec {commands.launcher} {shlex.join(commands.group)}"]}
    if tasks:
        scripts["participant.sh"] = [
            'case "$SLURM_ARRAY_TASK_ID" in',
            *(f"    {index}) set -- {shlex.join(_labels(task, by_session))} ;;" for index, task in enumerate(tasks)),
            '    *) echo "There is no task $SLURM_ARRAY_TASK_ID." >&2; exit 2 ;;',
            "esac",
            f'exec {commands.launcher} {shlex.join(commands.participant)} "$@"',
        ]
    scripts["submit.sh"] = _submission(output_dir, folder, tasks, resources)
    for name, lines in scripts.items():
        atomic_write(folder / name, "\n".join(["#!/bin/sh", "set -eu", *lines, ""]).encode(errors="surrogateescape"))
    return folder / "submit.sh"


def _labels(task: Sequence[Scan], by_session: bool) -> list[str]:
    words = ["--participant-label", *dict.fromkeys(scan.participant for scan in task)]
    if by_session:
        # Only its own: bids-msseg refuses a session that none of its participants has.
        words += ["--session-label", *dict.fromkeys(scan.session for scan in task if scan.session)]
    return words


def _memory(resources: Resources) -> str | None:
    """sbatch refuses --mem beside another way of asking for memory."""
    if own := [option for option in resources.sbatch_options if re.match(r"--mem($|[= ]|-per)", option)]:
        if resources.memory:
            raise InputError(f"--mem and {own[0]} both ask for memory, which sbatch refuses. Leave out one of them.")
        return None
    processes = 1 + FEWEST_BESIDE_GPU if resources.gpu else 1
    largest = math.ceil(processes * worker_bytes(resources.sessions) / 1e9)
    return resources.memory or f"{max(GB_PER_CORE * resources.cores, LEAST_GB, largest)}G"


def _submission(output_dir: Path, folder: Path, tasks: Sequence[Sequence[Scan]], resources: Resources) -> list[str]:
    name = f"bids-msseg-{hashlib.sha256(bytes(output_dir)).hexdigest()[:8]}"
    if "\\" in str(folder):
        raise InputError(f"Slurm cannot write logs in {output_dir}. Choose an output folder without a backslash.")
    # Slurm expands % in the whole path of a log, also in the working directory before a relative one.
    logs = str(folder).replace("%", "%%")
    scans = max(map(len, tasks), default=1)
    shared = {
        "job-name": name,
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": resources.cores,
        "time": resources.time or MINUTES_PER_TASK + MINUTES_PER_SCAN * scans,
        "mem": _memory(resources),
    }

    def sbatch(**own: object) -> str:
        options = [f"--{key}={value}" for key, value in (shared | own).items() if value is not None]
        return shlex.join(["sbatch", "--parsable", *options, *resources.sbatch_options])

    lines = [
        'cd "$(dirname "$0")"',
        f'queued=$(squeue --noheader --user="$(id -u)" --name={name} --format=%i)',
        'if [ -n "$queued" ]; then',
        f'    echo "Jobs for this output folder are still in the queue. Wait, or: scancel --name={name}" >&2',
        "    exit 2",
        "fi",
    ]
    group = sbatch(partition=resources.group_partition or resources.partition, output=f"{logs}/group_%j.log")
    if tasks:
        indices = f"0-{len(tasks) - 1}" + (f"%{resources.max_running}" if resources.max_running else "")
        gres = resources.gpu and f"gpu:{resources.gpu}"
        array = sbatch(partition=resources.partition, gres=gres, array=indices, output=f"{logs}/participant_%A_%a.log")
        lines += [f"array=$({array} participant.sh)", 'echo "Submitted the job array $array"']
        # Not afterok: one failed scan would hold the group job back for ever. It lists what is missing instead.
        group += ' --dependency="afterany:${array%%;*}"'
    return [*lines, f"group=$({group} group.sh)", 'echo "Submitted the group job $group"']
