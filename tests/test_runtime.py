import logging
import os
import subprocess
import sys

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
