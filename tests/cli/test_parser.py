import subprocess
import sys
from types import SimpleNamespace

import pytest

from bids_msseg.cli.app import main
from bids_msseg.cli.parser import build_parser, checked_settings
from bids_msseg.settings import Settings


def parse(options):
    return build_parser().parse_args(["in", "out", "participant", *options.split()])


def test_no_option_gives_the_default_settings():
    assert checked_settings(parse("")) == Settings()


def test_options_become_settings():
    options = "--lesion-threshold 0.4 --samples 3 --burn-in 0 --no-shape-model --covariance full --random-seed 5"
    assert checked_settings(parse(options)) == Settings(
        lesion_threshold=0.4, samples=3, burn_in=0, shape_model=False, covariance="full", random_seed=5
    )


def test_underscores_aliases_and_prefixes():
    assert parse("--participant_label sub-01 --participant_label 02 --n_cpus=3 --skip_bids_validator") == parse(
        "--participant-label 01 02 --nprocs 3 --skip-bids-validation"
    )
    assert parse("--session-label ses-a b --contrasts flair").session_label == ["a", "b"]


@pytest.mark.parametrize("options", ["--nprocs 0", "--contrasts bold", "--lesion-model none", "--overw"])
def test_a_wrong_option_exits_with_2(options):
    with pytest.raises(SystemExit, match="2"):
        parse(options)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        ("participant --no-lesions --burn-in 0", "--burn-in"),
        ("participant --no-lesions --lesion-masks masks", "--lesion-masks"),
        ("participant --lesion-masks masks --lesion-threshold 0.3", "--lesion-threshold"),
        ("participant --reports-only --overwrite", "--overwrite"),
        ("participant --covariates age", "--covariates"),
        ("participant --lesion-threshold 1", "threshold"),
        ("group --no-lesions", "--no-lesions"),
        ("group --covariates none age", "--covariates"),
    ],
)
def test_options_that_disagree_or_would_do_nothing_exit_with_2(tmp_path, capsys, call, named):
    assert main([str(tmp_path / "in"), str(tmp_path / "out"), *call.split()]) == 2
    assert named in capsys.readouterr().err


# Runs a tool, or the app, and prints what is imported by the time that it limits its cores. A worker starts likewise.
UNTIL_LIMITED = """
import sys
from bids_msseg.cli import app, tools
from bids_msseg.workflow import resources
import bids_msseg.workflow.participant.workers
resources.set_up_process = lambda _: (print(*sys.modules), sys.exit())
(app if sys.argv[-1] == "participant" else tools).main(sys.argv[1:])
"""


@pytest.mark.parametrize(
    "call", ["in out participant", f"segment out --t1w {sys.executable}", "train-prior in manual new"]
)
def test_nothing_heavy_is_imported_before_the_cores_are_limited(tmp_path, call):
    for name in ("in", "manual"):
        (tmp_path / name).mkdir()
    modules = subprocess.check_output(
        [sys.executable, "-c", UNTIL_LIMITED, *call.split()], text=True, cwd=tmp_path
    ).split()
    assert "bids_msseg.cli.app" in modules
    assert not {"numpy", "jax", "bids", "matplotlib"} & set(modules)


def test_the_options_of_other_apps_work_or_are_called_needless(capsys):
    args = parse("--nthreads 4 --omp_nthreads 2 --mem 8G -w work")
    assert (args.nprocs, args.omp_nthreads, args.mem, args.work_dir.name) == (4, 2, 8000, "work")
    assert (parse("--mem_mb 500").mem, parse("--mem-gb 1.5").mem_gb) == (500, 1500)
    for option in ("--notrack", "--fs_license_file=licence.txt"):
        with pytest.raises(SystemExit, match="2"):
            parse(option)
        assert "is not needed" in capsys.readouterr().err


def test_labels_from_a_windows_list_are_found():
    words = ["in", "out", "participant\r", "--participant-label", "\ufeffsub-01\r", "02\r\n03,04", "\r"]
    assert build_parser().parse_args(words).participant_label == ["01", "02", "03", "04"]


def test_windows_is_refused_with_a_remedy(monkeypatch, capsys):
    monkeypatch.setattr(
        "bids_msseg.cli.console.sys", SimpleNamespace(platform="win32", stdout=sys.stdout, stderr=sys.stderr)
    )
    assert main(["in", "out", "participant"]) == 2
    assert "WSL 2 or Docker" in capsys.readouterr().err
