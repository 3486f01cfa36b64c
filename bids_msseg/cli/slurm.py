"""`bids-msseg-tools slurm`: run both levels of a study on a Slurm cluster."""

import argparse
import logging
import os
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_msseg.cli.console import DONE, WRONG_CALL
from bids_msseg.cli.options import positive_integer, spaces_from
from bids_msseg.cli.parser import GROUP_OPTIONS, build_parser, checked_settings, job_options, query_from
from bids_msseg.compilation.store import BAKED_VARIABLE
from bids_msseg.errors import InputError
from bids_msseg.runtime import work_in

if TYPE_CHECKING:
    from bids_msseg.dataset.scan import Scan
    from bids_msseg.workflow.slurm import Commands, Resources

logger = logging.getLogger(__name__)

_NOT_PASSED_ON = ("help", "version", "dry_run", "reports_only", "nprocs", "mem", "mem_gb")
_BOTH_LEVELS = ("verbose", "skip_bids_validation", "work_dir")
# The group job takes these as they are, and each task its share.
_LABELS = ("participant_label", "session_label")


class _PassOn(argparse.Action):
    """Keeps an option of bids-msseg as words, for its own parser to judge."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        flag = next(name for name in self.option_strings if name.startswith("--"))
        words = [flag, *values] if isinstance(values, list) else [f"{flag}={values}"]
        namespace.passed_on = [*namespace.passed_on, (self.dest, words)]
        earlier = getattr(namespace, self.dest) or [] if self.nargs == "+" else None
        setattr(namespace, self.dest, True if self.nargs == 0 else values if earlier is None else earlier + values)


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "write, and with --submit submit, a Slurm job array over the unfinished participants and a group job"
    parser = subparsers.add_parser(
        "slurm",
        help=summary,
        description=summary,
        epilog="Options of bids-msseg, such as --contrasts or --group-column, go to the level that takes them.",
    )
    add = parser.add_argument
    add("bids_dir", type=_real_path, metavar="BIDS_DIR", help="the top folder of a BIDS dataset")
    add("output_dir", type=_real_path, metavar="OUTPUT_DIR", help="the folder for the derivatives")
    add("--submit", action="store_true", help="submit the jobs, instead of printing the command that does")
    add("--image", type=_real_path, metavar="SIF", help="run this Apptainer image (default: this installation)")
    _add_resource_options(parser.add_argument_group("resources").add_argument)
    for option in build_parser()._actions:
        if option.option_strings and option.dest not in _NOT_PASSED_ON:
            kind = _real_path if option.type is Path else _real_regions if option.dest == "regions" else str
            keywords = {"dest": option.dest, "nargs": option.nargs, "type": kind, "help": argparse.SUPPRESS}
            add(*option.option_strings, action=_PassOn, **keywords)
    parser.set_defaults(run=run, passed_on=[])


def _add_resource_options(add: Callable[..., argparse.Action]) -> None:
    count = {"type": positive_integer, "metavar": "N"}
    add(
        "--participants-per-task",
        **count,
        default=8,
        help="they share one start-up and compilation (default: %(default)s)",
    )
    add("--nprocs", "--n-cpus", "--nthreads", **count, default=2, help="cores for each job (default: %(default)s)")
    add("--time", help="time limit for each job, as sbatch takes it (default: 20 minutes, plus 10 for each scan)")
    add("--mem", help="memory for each job, as sbatch takes it (default: 3 GB a core, and at least 6, or 9 with --gpu)")
    add("--gpu", nargs="?", const="1", metavar="TYPE:1", help="give each task a GPU, of any type or of this one")
    add("--partition", metavar="NAME", help="the partition for all jobs")
    add("--group-partition", metavar="NAME", help="another partition for the group job, which takes no GPU")
    add("--max-tasks", **count, help="the most tasks in the array (default: the cluster's limit)")
    add("--max-running", **count, help="the most tasks that run at once")
    add(
        "--sbatch-option",
        action="append",
        default=[],
        metavar="OPTION",
        help="any other option for both jobs, written like --sbatch-option=--account=lab; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.slurm import split_into_tasks, write_scripts

    if args.submit and not shutil.which("sbatch"):
        raise InputError("sbatch is not on the PATH. Leave out --submit, and run the printed command where it is.")
    if args.work_dir:
        work_in(args.work_dir)
    commands = _commands(args)
    participants, sessions = _unfinished(args)
    tasks = split_into_tasks(participants, args.participants_per_task, args.max_tasks)
    script = write_scripts(
        args.output_dir, tasks, commands, _resources(args, sessions), by_session=bool(args.session_label)
    )
    logger.info("Tasks: %d, then the group job. Scripts and logs are in %s", len(tasks), script.parent)
    if not args.submit:
        print(shlex.join(["sh", str(script)]))
        return DONE
    return DONE if subprocess.run(["sh", script]).returncode == 0 else WRONG_CALL


def _real_path(text: str) -> Path:
    """Jobs start in another folder, and a container does not see where a link leads."""
    return Path(text).expanduser().resolve()


def _real_regions(text: str) -> str:
    name, _, file = text.partition("=")
    return f"{name}={_real_path(file)}" if file else text


def _arguments(args: argparse.Namespace, level: str, takes: Callable[[str], bool]) -> list[str]:
    options = [word for name, words in args.passed_on if takes(name) for word in words]
    return [str(args.bids_dir), str(args.output_dir), level, f"--nprocs={args.nprocs}", *options]


def _unfinished(args: argparse.Namespace) -> "tuple[list[list[Scan]], int]":
    """Their scans, and the most sessions that any of them needs in memory at once."""
    from bids_msseg.dataset.discovery import find_scans
    from bids_msseg.derivatives.folder import check_output_folder
    from bids_msseg.workflow.participant.job import describe_job
    from bids_msseg.workflow.participant.joining import sessions_held
    from bids_msseg.workflow.slurm import unfinished_participants

    call = build_parser().parse_args(_arguments(args, "participant", lambda name: name not in GROUP_OPTIONS))
    settings = checked_settings(call)
    check_output_folder(call.output_dir, call.bids_dir, call.lesion_masks)
    scans = find_scans(call.bids_dir, query_from(call))
    # This also fetches the atlas, here where there is a network.
    job = describe_job(call.bids_dir, call.output_dir, settings, **job_options(call))
    participants = unfinished_participants(scans, job)
    logger.info("Unfinished participants: %d of %d.", len(participants), len({scan.participant for scan in scans}))
    return participants, max((sessions_held(own, job) for own in participants), default=1)


def _commands(args: argparse.Namespace) -> "Commands":
    from bids_msseg.workflow.slurm import Commands

    participant = _arguments(args, "participant", lambda name: name not in (*GROUP_OPTIONS, *_LABELS))
    if args.gpu and args.device == "cpu":
        raise InputError("--gpu would have no effect with --device cpu. Leave out one or the other.")
    if args.gpu:
        # A task that cannot use its GPU must say so, not hold it idle.
        participant.append("--device=gpu")
    elif args.device != "gpu":
        # A node's GPUs are other jobs', even where this one can see them.
        participant.append("--device=cpu")
    group = _arguments(args, "group", lambda name: name in (*GROUP_OPTIONS, *_BOTH_LEVELS, *_LABELS))
    checked_settings(call := build_parser().parse_args(group))
    if call.exclude and not call.exclude.is_file():
        raise InputError(f"{call.exclude} is not a file. Check the path of --exclude.")
    if call.predictors or call.compare or call.exclude:
        _check_variables(call)
    return Commands(launcher=_launcher(args), participant=participant, group=group)


def _check_variables(call: argparse.Namespace) -> None:
    """The group job would otherwise find a misspelt column only after every scan."""
    from bids_msseg.workflow.group import variables
    from bids_msseg.workflow.group.groups import choose_groups, choose_pairs
    from bids_msseg.workflow.group.participants_table import read_participants_table

    results = call.output_dir if call.output_dir.is_dir() else call.bids_dir
    participants_table = read_participants_table(call.bids_dir, results, call.participant_label, call.session_label)
    variables.read_scores(participants_table, call.predictors or ())
    variables.read_exclusions(participants_table, call.exclude)
    if call.compare:
        choose_pairs(choose_groups(participants_table, call.group_column, call.reference_group)[0], call.compare)


def _launcher(args: argparse.Namespace) -> str:
    from bids_msseg.workflow.slurm import image_launcher

    if args.image and not args.image.exists():
        raise InputError(f"{args.image} does not exist. Build it with `apptainer build IMAGE.sif Singularity.def`.")
    # Inside our own image, "this installation" is that image. Running anyone else's would not start bids-msseg.
    around = os.environ.get("APPTAINER_CONTAINER") or os.environ.get("SINGULARITY_CONTAINER")
    if image := args.image or (BAKED_VARIABLE in os.environ and around):
        inputs = [args.bids_dir, *(path for name, _ in args.passed_on if isinstance(path := vars(args)[name], Path))]
        outputs = [*filter(None, [args.work_dir]), args.output_dir]
        inputs += [path.parent for path in spaces_from(args)["regions"].values()]
        inputs = [path for path in inputs if path not in outputs]
        return image_launcher(Path(image), inputs, outputs, gpu=bool(args.gpu) or args.device == "gpu")
    if command := shutil.which("bids-msseg", path=sysconfig.get_path("scripts")) or shutil.which("bids-msseg"):
        return shlex.quote(str(Path(command).absolute()))
    raise InputError("The bids-msseg command was not found. Put it on the PATH, or name an image with --image.")


def _resources(args: argparse.Namespace, sessions: int) -> "Resources":
    from bids_msseg.workflow.slurm import Resources

    return Resources(
        cores=args.nprocs,
        sessions=sessions,
        time=args.time,
        memory=args.mem,
        gpu=args.gpu,
        partition=args.partition,
        group_partition=args.group_partition,
        max_running=args.max_running,
        sbatch_options=args.sbatch_option,
    )
