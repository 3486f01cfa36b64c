import logging
import os
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import jax
import pytest

from bids_msseg import runtime
from bids_msseg.errors import InputError

without_gpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
COMPILE = """
import pathlib, sys, jax, numpy
from bids_msseg import runtime
runtime.jax_device("cpu")
for step in sys.argv[1:]:
    if step == "damaged":
        jax.clear_caches()
        for entry in pathlib.Path.home().glob("**/compiled/*/*"):
            entry.write_bytes(entry.read_bytes()[:20])
    with runtime.watch_compilation() as seen:
        assert jax.jit(lambda x: 2 * x + 1)(numpy.float32(3)) == 7
    assert seen.seconds > 0
    print(seen.cache_misses)
"""


def cache_misses(cache, *steps):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(cache), "HOME": str(cache)}
    command = [sys.executable, "-c", COMPILE, *steps]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "Warning" not in done.stderr
    return [int(count) for count in done.stdout.split()]


def test_a_damaged_cache_heals_and_a_later_process_hits_it(tmp_path):
    assert min(cache_misses(tmp_path, "cold", "damaged")) > 0
    assert cache_misses(tmp_path, "warm") == [0]


def test_an_unwritable_cache_stores_nothing_and_raises_nothing(tmp_path):
    (tmp_path / "file").touch()
    store = runtime.CompiledPrograms(str(tmp_path / "file" / "cache"))
    store.put("key", b"program")
    assert store.get("key") is None


def test_a_user_without_a_home_gets_no_cache(monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "getuid", lambda: 2**31 - 7)
    assert runtime._cache_folder() is None


@without_gpu
def test_a_missing_gpu_is_an_error_only_when_asked_for(caplog):
    with pytest.raises(InputError, match="finds no GPU"):
        runtime.jax_device("gpu")
    with caplog.at_level(logging.INFO):
        assert runtime.jax_device.__wrapped__("auto").platform == "cpu"
    assert "Device: the CPU" in caplog.text


def test_nested_compilation_is_counted_once():
    assert runtime.Compilation([(11, 12), (10, 14), (20, 21)]).seconds == 5


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("limit", "cleared"), [(1e15, False), (1, True)])
def test_compiled_programs_are_dropped_only_when_memory_has_piled_up(monkeypatch, limit, cleared):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    monkeypatch.setattr(runtime, "_IDLE_BYTES_LIMIT", limit)
    runtime.release_memory()
    assert bool(calls) == cleared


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


def test_without_a_writable_cache_or_the_private_hook_jax_still_starts(tmp_path, monkeypatch):
    settings = {}
    (tmp_path / "file").touch()
    monkeypatch.setenv(runtime.WORK_VARIABLE, str(tmp_path / "file"))
    config = SimpleNamespace(values={"jax_compilation_cache_dir": None}, update=settings.__setitem__)
    monkeypatch.setattr(jax, "config", config)
    monkeypatch.setitem(sys.modules, "jax._src", None)
    runtime._enable_compilation_cache()
    assert settings["jax_persistent_cache_enable_xla_caches"] == "none"


def test_a_work_folder_takes_caches_and_temporary_files(tmp_path):
    runtime.work_in(tmp_path / "work")
    assert runtime._cache_folder().is_relative_to(tmp_path / "work")
    assert tempfile.gettempdir() == str(tmp_path / "work/tmp")
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="--work-dir"):
        runtime.work_in(tmp_path / "file")
