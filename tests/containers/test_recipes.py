"""What the two recipes must keep in step. containers/check.sh builds and runs them."""

import re
import tomllib
from pathlib import Path

from bids_msseg import __version__

ROOT = Path(__file__).parents[2]
DOCKERFILE, DEFINITION = ((ROOT / name).read_text() for name in ("Dockerfile", "Singularity.def"))


def test_both_carry_the_package_version():
    for recipe in (DOCKERFILE, DEFINITION):
        assert re.findall(r'image\.version[= ]"?([^"\s]+)', recipe) == [__version__]


def test_both_take_the_same_steps_from_the_same_defaults():
    for pattern in (r"install\.sh (\w+)", r"(?m)^(?:ARG)? +((?:BASE_IMAGE|VARIANT|PROGRAMS)=\S+)"):
        assert re.findall(pattern, DOCKERFILE) == re.findall(pattern, DEFINITION) != []


def test_both_build_from_the_same_files():
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert re.findall(r"^ +(\S+) /src/\1$", DEFINITION, re.MULTILINE) == admitted
    assert [name for name in admitted if not (ROOT / name).exists()] == []


def test_each_cuda_variant_has_its_extra_and_its_pins():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for variant in set(re.findall(r"cuda\d+", DOCKERFILE)):
        assert f"jax[{variant}]" in extras[variant]
        assert f"jax-{variant}-plugin==" in (ROOT / f"containers/constraints-{variant}.txt").read_text()
