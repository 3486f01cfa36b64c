"""What the commands' parsers share: their conventions, and the options of the model and of running it."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bids_msseg.errors import InputError
from bids_msseg.settings import CHOICES, DEFAULT_THRESHOLDS, Settings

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


class Parser(argparse.ArgumentParser):
    """Every option also parses with underscores, and none by a prefix, which a new option could make ambiguous."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"allow_abbrev": False, **keywords})

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        for name, action in list(self._option_string_actions.items()):
            self._option_string_actions.setdefault(name[:2] + name[2:].replace("-", "_"), action)
        return super().parse_known_args(args, namespace)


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
    add("--no-shape-model", action="store_true", help="segment lesions without the network that models their shape")
    add("--no-lesions", action="store_true", help="segment structures only")
    add("--lesion-model", choices=CHOICES["lesion_model"], help=f"lesion model (default: {default.lesion_model})")
    add("--covariance", choices=CHOICES["covariance"], help=f"form of the Gaussians (default: {default.covariance})")
    add("--random-seed", type=int, metavar="N", help=f"seed of all random draws (default: {default.random_seed})")
    add(
        "--atlas-dir",
        type=Path,
        metavar="FOLDER",
        help="a prepared atlas (default: $BIDS_MSSEG_ATLAS_DIR, or else the user's cache, filled on first use)",
    )
    return group


def add_running_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("running")
    add = group.add_argument
    add("--device", choices=CHOICES["device"], help="where to compute (default: auto, a GPU if there is one)")
    add(
        "--nprocs",
        "--n-cpus",
        type=positive_integer,
        metavar="N",
        help="the most cores to use (default: all that the system or the scheduler allows)",
    )
    add("--overwrite", action="store_true", help="redo scans that are already done")
    add("--save-probabilities", action="store_true", help="also write every structure's probability map")
    add("-v", "--verbose", action="store_true", help="show details and tracebacks, as the log file does")
    return group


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
