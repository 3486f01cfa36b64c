import logging
import os
import sys
import tempfile

import jax
import pytest

from bids_msseg import runtime
from bids_msseg.compilation import store
from bids_msseg.errors import InputError

without_gpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")


@without_gpu
def test_a_missing_gpu_is_an_error_only_when_asked_for(caplog):
    with pytest.raises(InputError, match="finds no GPU"):
        runtime.jax_device("gpu")
    with caplog.at_level(logging.INFO):
        assert runtime.jax_device.__wrapped__("auto").platform == "cpu"
    assert "Device: the CPU" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("limit", "too_much"), [(1e15, False), (1, True)])
def test_memory_that_has_piled_up_is_noticed(monkeypatch, limit, too_much):
    monkeypatch.setattr(runtime, "_IDLE_BYTES_LIMIT", limit)
    assert runtime.release_memory() == too_much


def test_a_plugin_alone_is_no_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "entry_points", lambda group: ("cuda",))
    monkeypatch.setattr(runtime, "_DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    (tmp_path / "nvidiactl").touch()
    assert not runtime.has_gpu()
    (tmp_path / "nvidia3").touch()
    assert runtime.has_gpu()
    runtime.hide_unused_gpus("auto")
    assert runtime.has_gpu()
    runtime.hide_unused_gpus("cpu")
    assert (os.environ["JAX_PLATFORMS"], runtime.has_gpu()) == ("cpu", False)


@without_gpu
def test_the_parent_asks_for_the_gpu_without_opening_it(monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda *_: pytest.fail("the parent opened the GPU"))
    with pytest.raises(InputError, match="finds no GPU"):
        runtime.require_gpu()


def test_a_work_folder_takes_caches_and_temporary_files(tmp_path):
    runtime.work_in(tmp_path / "work")
    assert store.own_folder().is_relative_to(tmp_path / "work")
    assert tempfile.gettempdir() == str(tmp_path / "work/tmp")
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="--work-dir"):
        runtime.work_in(tmp_path / "file")
