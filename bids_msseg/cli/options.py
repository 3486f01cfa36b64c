"""What the commands' parsers share: their conventions, and the options of the model and of running it."""

import argparse
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_msseg.atlas.parcels import PARCELS, SPACE
from bids_msseg.errors import InputError
from bids_msseg.settings import CHOICES, DEFAULT_THRESHOLDS, Settings

if TYPE_CHECKING:
    from bids_msseg.workflow.resources import Limits

SAMPLER_OPTIONS = ("lesion_threshold", "samples", "burn_in", "no_shape_model", "lesion_model")
_SETTINGS_WITH_VALUES = (
    "lesion_threshold",
    "samples",
    "burn_in",
    "lesion_model",
    "covariance",
    "random_seed",
    "atlas_dir",
    "device",
)
SETTINGS_OPTIONS = (*_SETTINGS_WITH_VALUES, "no_shape_model", "no_lesions", "save_probabilities")
# Options of other BIDS Apps.
NOT_NEEDED = {
    "--notrack": "bids-msseg sends no usage data",
    **dict.fromkeys(
        ("--fs-license-file", "--license-file", "--fs-subjects-dir", "--fs-no-reconall"), "FreeSurfer is not used"
    ),
    "--anat-only": "only anatomical images are ever used",
    "--low-mem": "--mem sets how much memory is used",
    "--stop-on-first-crash": "a scan that fails is recorded, and the others go on",
    "--clean-workdir": "temporary files are removed in any case",
    "--bids-database-dir": "the dataset is not indexed",
}


class Parser(argparse.ArgumentParser):
    """Every option also parses with underscores, and none by a prefix, which a new option could make ambiguous."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"allow_abbrev": False, **keywords})

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        for name, action in list(self._option_string_actions.items()):
            self._option_string_actions.setdefault(name[:2] + name[2:].replace("-", "_"), action)
        # A list or a script that was saved on Windows leaves these on its words.
        words = [re.sub("^\ufeff|\r+$", "", word) for word in (sys.argv[1:] if args is None else args)]
        for flag in (word.partition("=")[0].replace("_", "-") for word in words):
            if flag in NOT_NEEDED:
                self.error(f"{flag} is not needed: {NOT_NEEDED[flag]}. Leave it out.")
        return super().parse_known_args(words, namespace)


class Labels(argparse.Action):
    """Collects labels, with or without the prefix in `const`, also where one word holds several."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        if not (words := re.findall(r"[^\s,;]+", " ".join(values))):
            raise argparse.ArgumentError(self, "expected a label")
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or ()), *map(without_prefix(self.const), words)])


def megabytes(text: str, unit: str = "M") -> float:
    if not (size := re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)i?B?", text, re.IGNORECASE)) or not float(size[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8000 or 8G")
    return float(size[1]) * 1000.0 ** ("KMGT".index(size[2].upper() or unit) - 1)


def gigabytes(text: str) -> float:
    return megabytes(text, "G")


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def without_prefix(prefix: str) -> Callable[[str], str]:
    return lambda label: label.rstrip("/").removeprefix(prefix)


def add_model_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Defaults are None, so that an option that was given can be told from one that was not."""
    default = Settings()
    thresholds = ", ".join(f"{value} for {model}" for model, value in DEFAULT_THRESHOLDS.items())
    group = parser.add_argument_group("model")
    add = group.add_argument
    add(
        "--lesion-threshold",
        type=float,
        metavar="P",
        help=f"probability above which a voxel is lesion (default: {thresholds}); changing it needs no new fit",
    )
    add("--samples", type=int, metavar="N", help="run exactly this many sweeps of the lesion sampler after burn-in")
    add("--burn-in", type=int, metavar="N", help="discard exactly this many sweeps of the lesion sampler first")
    add("--no-shape-model", action="store_true", help="segment lesions without the VAE that models their shape")
    add("--no-lesions", action="store_true", help="segment structures only")
    add(
        "--lesion-model",
        choices=CHOICES["lesion_model"],
        help=f"`paper` is that of Cerri et al. 2021, and `refined` adds our network (default: {default.lesion_model})",
    )
    add("--covariance", choices=CHOICES["covariance"], help=f"form of the Gaussians (default: {default.covariance})")
    add("--random-seed", type=int, metavar="N", help=f"seed of all random draws (default: {default.random_seed})")
    add(
        "--atlas-dir",
        type=Path,
        metavar="FOLDER",
        help="a prepared atlas (default: $BIDS_MSSEG_ATLAS_DIR, or else the user's cache, filled on first use)",
    )
    return group


def add_space_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("standard space").add_argument
    add("--output-spaces", nargs="+", action="extend", metavar="SPACE", help=f"also write results in {SPACE}")
    add(
        "--regions",
        nargs="+",
        action="extend",
        metavar="NAME=FILE",
        help=f"measure the regions of these label images in {SPACE}, which a .tsv beside each may name",
    )


def spaces_from(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `prepare_job` that those options stand for."""
    if others := [name for name in args.output_spaces or () if name.casefold() != SPACE.casefold()]:
        raise InputError(
            f"--output-spaces names {others[0]}. The one space there is, besides a scan's own, is {SPACE}."
        )
    regions: dict[str, Path] = {}
    for name, _, file in (word.partition("=") for word in args.regions or ()):
        if (
            not file
            or not re.fullmatch("[A-Za-z0-9]+", name)
            or name.casefold() in map(str.casefold, (PARCELS, *regions))
        ):
            raise InputError(
                f"--regions has the name {name!r}. Write each as NAME=FILE, with a name of letters and digits "
                f"that is neither {PARCELS} nor used twice."
            )
        regions[name] = Path(file).expanduser().resolve()
    return {"output_space": bool(args.output_spaces), "regions": regions}


def add_running_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("running")
    add = group.add_argument
    add(
        "--device",
        choices=CHOICES["device"],
        help="where to compute; `auto`, the default, takes a GPU if there is one, and the CPU if that fails",
    )
    add(
        "--nprocs",
        "--n-cpus",
        "--nthreads",
        type=positive_integer,
        metavar="N",
        help="the most cores to use (default: all that the system or the scheduler allows)",
    )
    add(
        "--omp-nthreads", type=positive_integer, metavar="N", help="cores for each of the workers that run side by side"
    )
    add(
        "--mem",
        "--mem-mb",
        type=megabytes,
        metavar="SIZE",
        help="the memory of all workers together, in MB or like 8G; it sets their number, and is no hard limit "
        "(default: all that is available)",
    )
    add("--mem-gb", type=gigabytes, metavar="GB", help="like --mem, in GB")
    add("-w", "--work-dir", type=Path, metavar="FOLDER", help="where compiled functions and temporary files go")
    add("--overwrite", action="store_true", help="redo scans that are already done")
    add("--save-probabilities", action="store_true", help="also write every structure's probability map")
    add("-v", "--verbose", action="store_true", help="show details and tracebacks, as the log file does")
    return group


def start_process(args: argparse.Namespace) -> "Limits":
    """Apply the options of running to this process and its workers. Call it before NumPy and JAX are imported."""
    from bids_msseg import runtime
    from bids_msseg.compilation import store
    from bids_msseg.workflow import resources

    given = vars(args)
    if given.get("mem") and given.get("mem_gb"):
        raise InputError("--mem and --mem-gb say the same thing. Leave out one or the other.")
    if work_dir := given.get("work_dir"):
        runtime.work_in(work_dir)
    if output_dir := given.get("output_dir"):
        store.keep_out_of(output_dir)
    runtime.hide_unused_gpus(args.device or "auto")
    limits = resources.Limits(
        resources.usable_cores(args.nprocs), given.get("omp_nthreads"), given.get("mem") or given.get("mem_gb")
    )
    resources.set_up_process(limits.cores)
    return limits


def refuse(args: argparse.Namespace, options: Iterable[str], context: str) -> None:
    """Raise if any of the options was given, as none of them has an effect in this context."""
    values = {option: getattr(args, option) for option in options}
    if given := [
        f"--{name.replace('_', '-')}" for name, value in values.items() if value is not None and value is not False
    ]:
        raise InputError(f"{', '.join(given)} would have no effect {context}. Leave out one or the other.")


def settings_from(args: argparse.Namespace, mask_option: str) -> Settings:
    """The settings that the options ask for. `mask_option` is the one by which this command takes known lesions."""
    if args.no_lesions:
        refuse(args, (*SAMPLER_OPTIONS, mask_option), "with --no-lesions")
    if getattr(args, mask_option) is not None:
        refuse(args, SAMPLER_OPTIONS, f"with --{mask_option.replace('_', '-')}, which gives the lesions")
    return Settings(
        lesions=not args.no_lesions,
        shape_model=not args.no_shape_model,
        save_probabilities=args.save_probabilities,
        **{name: getattr(args, name) for name in _SETTINGS_WITH_VALUES if getattr(args, name) is not None},
    )
