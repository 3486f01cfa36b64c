import os
import shutil
import subprocess
import sys
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bids_msseg import runtime, threads
from bids_msseg.compilation import executables, jit, store
from bids_msseg.compilation.jit import Compilation, cached_jit, watch_compilation
from bids_msseg.model import mixture

HERE = sys.modules[__name__]
SCALE, TABLE = 1.0, np.ones(2, "f4")


@cached_jit(static=1)
def power(exponent, values):
    return {"result": values**exponent}


class Pair(NamedTuple):
    values: jax.Array

    def total(self):
        return self.values.sum()


def helper(value, offset=0.0):
    return value + offset


@cached_jit()
def inner(value):
    return SCALE * value


@cached_jit()
def reaching(pair):
    """It uses a method, a helper, a nested compiled function, an array and another module's constant."""
    return helper(inner(pair.total())) + TABLE[0] + (lambda: mixture.LEAST_SD)()


@pytest.fixture(autouse=True)
def new_process(tmp_path, monkeypatch):
    """Calling it forgets the executables that are not on the disk. JAX's traces stay, and must do no harm."""

    def restart():
        monkeypatch.setattr(jit, "_ready", {})
        store._warn_once.cache_clear()

    monkeypatch.setenv(store.KEPT_VARIABLE, str(tmp_path / "kept"))
    restart()
    return restart


def misses(exponent=2, values=(2.0, 3.0)):
    with watch_compilation() as seen:
        np.testing.assert_array_equal(power(exponent, np.array(values))["result"], np.array(values) ** exponent)
    return seen.cache_misses


def test_a_later_run_neither_traces_nor_compiles(new_process, monkeypatch):
    assert [misses(), misses()] == [1, 0]
    new_process()
    monkeypatch.setattr(power, "jitted", None)
    assert misses() == 0


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (HERE, "SCALE", 2.0),
        (HERE, "TABLE", np.zeros(2, "f4")),
        (HERE, "helper", lambda value: -value),
        (helper, "__defaults__", (5.0,)),
        (Pair, "total", lambda self: self.values.max()),
        (mixture, "LEAST_SD", 3.0),
    ],
    ids=["constant", "array", "function", "default", "method", "constant of another module"],
)
def test_a_change_in_one_process_reaches_no_other_run(new_process, owner, name, value):
    def run():
        new_process()
        return float(reaching(Pair(np.float32([1, 2]))))

    usual = pytest.approx(4 + mixture.LEAST_SD)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, value)
        assert (changed := run()) != usual
    assert run() == usual
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, value)
        assert run() == changed


@pytest.mark.slow
def test_new_processes_share_an_executable_unless_the_compiler_is_set_otherwise():
    script = """
import jax.numpy, numpy
from bids_msseg.compilation.jit import cached_jit, watch_compilation
with watch_compilation() as seen:
    print(cached_jit()(lambda matrix: jax.numpy.linalg.eigh(matrix)[0].sum())(numpy.eye(3)), seen.cache_misses)
"""
    settings = [{"JAX_OPTIMIZATION_LEVEL": "O0"}, {"XLA_FLAGS": "--xla_cpu_enable_fast_math=true"}, {}, {}]
    printed = [subprocess.check_output([sys.executable, "-c", script], env=os.environ | own) for own in settings]
    assert printed == [b"3.0 1\n"] * 3 + [b"3.0 0\n"]


def test_whatever_changes_the_arguments_or_the_precision_gets_its_own(new_process):
    misses()
    new_process()
    assert [misses(3), misses(2, (1.0,)), misses(2, (2, 3))] == [1, 1, 1]
    with jax.default_matmul_precision("highest"):
        assert misses() == 1
    with jax.enable_x64(True):
        assert misses() == 1


@pytest.mark.parametrize("damage", [lambda data: data[:50], lambda data: data[:-1] + b"?", lambda _: b""])
def test_a_damaged_executable_is_replaced(new_process, damage):
    misses()
    (entry,) = store.own_folder().iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    new_process()
    assert misses() == 1
    new_process()
    assert misses() == 0


def test_an_executable_that_others_could_have_changed_is_replaced(new_process, caplog):
    misses()
    next(store.own_folder().iterdir()).chmod(0o666)
    new_process()
    assert misses() == 1
    assert "Other users can change the compiled functions" in caplog.text
    new_process()
    assert misses() == 0


def test_a_mount_on_which_everyone_can_write_is_explained_once(monkeypatch, caplog):
    monkeypatch.setattr("pathlib.Path.touch", lambda path, *_, **__: (path.write_bytes(b""), path.chmod(0o777)))
    assert [misses(2), misses(3)] == [1, 1]
    assert caplog.text.count("so every run compiles them again. Set BIDS_MSSEG_PROGRAMS_DIR") == 1
    assert not any(store.own_folder().iterdir())


def test_a_folder_that_cannot_be_written_only_costs_compilations(tmp_path, new_process, caplog):
    (tmp_path / "kept").touch()
    assert misses() == 1
    new_process()
    assert misses() == 1
    assert "cannot be kept in" in caplog.text


def test_a_user_without_a_home_gets_no_folder(monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", store.KEPT_VARIABLE):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("os.getuid", lambda: 2**31 - 7)
    assert store.own_folder() is None


@pytest.mark.parametrize("variable", [store.KEPT_VARIABLE, runtime.WORK_VARIABLE, "XDG_CACHE_HOME"])
def test_code_is_never_loaded_from_an_output_folder(tmp_path, monkeypatch, new_process, caplog, variable):
    monkeypatch.delenv(store.KEPT_VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (tmp_path / "out").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "out")
    monkeypatch.setenv(variable, str(tmp_path / "link/cache"))
    misses()
    assert store.own_folder().resolve().is_relative_to(tmp_path / "out")
    new_process()
    store.keep_out_of(tmp_path / "out")
    assert misses() == 1
    assert "never loaded from an output folder" in caplog.text


def test_nor_does_jaxs_own_cache_lie_there(tmp_path, monkeypatch):
    monkeypatch.setenv(store.JAX_CACHE_VARIABLE, str(tmp_path / "out/cache"))
    store.keep_out_of(tmp_path / "elsewhere")
    assert store.JAX_CACHE_VARIABLE in os.environ
    store.keep_out_of(tmp_path / "out")
    assert store.JAX_CACHE_VARIABLE not in os.environ


@pytest.mark.parametrize(("processor", "expected"), [(store.processor(), 0), ("another", 1)])
def test_an_images_executables_serve_only_their_own_processor(tmp_path, monkeypatch, new_process, processor, expected):
    monkeypatch.setenv(store.BAKED_VARIABLE, str(tmp_path / "image"))
    misses()
    shutil.move(store.own_folder(), store.baked_folder())
    monkeypatch.setattr(store, "processor", lambda: processor)
    new_process()
    assert misses() == expected


def run_loading_ahead(monkeypatch, *exponents, expected=0):
    """The number of reads of an executable, and of misses, in a run that first waits for `expected` reads."""
    reads, real = threading.Semaphore(0), executables._read
    names = []

    def read(name, device):
        names.append(name)
        reads.release()
        return real(name, device)

    with monkeypatch.context() as patch:
        patch.setattr(executables, "_read", read)
        patch.setattr(executables, "thread_count", lambda: 2)
        with jit.loading_ahead(jax.devices()[0]):
            assert all(reads.acquire(timeout=60) for _ in range(expected))
            missed = sum(map(misses, exponents))
    return len(names), missed


def test_a_run_loads_ahead_what_the_last_one_used_and_nothing_twice(new_process, monkeypatch):
    assert run_loading_ahead(monkeypatch, 2, 3) == (2, 2)
    new_process()
    assert run_loading_ahead(monkeypatch, 3, 4, expected=2) == (3, 1)
    new_process()
    assert run_loading_ahead(monkeypatch, 3, 4, expected=2) == (2, 0)


def test_a_list_that_names_deleted_executables_does_no_harm(new_process, monkeypatch):
    run_loading_ahead(monkeypatch, 2)
    next(store.own_folder().glob("power-*")).unlink()
    new_process()
    assert run_loading_ahead(monkeypatch, 2, expected=1) == (1, 1)


def test_an_image_without_a_cache_is_not_warned_for_the_list_alone(tmp_path, new_process, monkeypatch, caplog):
    misses()
    monkeypatch.setenv(store.BAKED_VARIABLE, str(tmp_path / "baked"))
    shutil.copytree(store.own_folder(), store.baked_folder())
    monkeypatch.setenv(store.KEPT_VARIABLE, os.devnull)
    new_process()
    assert run_loading_ahead(monkeypatch, 2) == (1, 0)
    assert not caplog.text


def test_images_can_be_read_before_jax_is_imported():
    modules = "bids_msseg.workflow.participant.level, bids_msseg.dataset.regions, bids_msseg.atlas.standard_cache"
    assert (
        subprocess.check_output([sys.executable, "-c", f"import sys, {modules}; print('jax' in sys.modules)"])
        == b"False\n"
    )


def test_a_compiled_function_can_be_differentiated():
    assert jax.grad(lambda value: power(3, value)["result"])(2.0) == 12


def test_overlapping_compilations_are_counted_once():
    assert Compilation([(11, 12), (10, 14), (20, 21)]).seconds == 5


def test_threads_keep_the_order_the_first_error_and_jaxs_settings(monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "3")
    with jax.enable_x64(True):
        assert threads.each(lambda size: jnp.zeros(size).nbytes, range(9)) == [8 * size for size in range(9)]
    with pytest.raises(ZeroDivisionError):
        threads.together(lambda: 1, lambda: 1 / 0, lambda: {}["key"])
