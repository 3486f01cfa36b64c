import shutil
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bids_msseg import runtime
from bids_msseg.programs import compiling, store, threads
from bids_msseg.programs.compiling import Compilation, blank, foresight, program, watch_compilation

traces = []


@program(static=1)
def power(exponent, values):
    traces.append(threading.current_thread())
    return {"result": values**exponent}


@pytest.fixture(autouse=True)
def new_process(tmp_path, monkeypatch):
    """Calling it forgets all that is not on the disk."""

    def restart():
        monkeypatch.setattr(compiling, "_ready", {})
        power.jitted.clear_cache()
        traces.clear()

    monkeypatch.setenv(store.KEPT_VARIABLE, str(tmp_path / "kept"))
    restart()
    return restart


def misses(exponent=2, values=(2.0, 3.0)):
    with watch_compilation() as seen:
        np.testing.assert_array_equal(power(exponent, np.array(values))["result"], np.array(values) ** exponent)
    return seen.cache_misses


def test_a_later_run_neither_traces_nor_compiles(new_process):
    assert [misses(), misses(), len(traces)] == [1, 0, 1]
    new_process()
    assert [misses(), len(traces)] == [0, 0]


@pytest.mark.slow
def test_a_new_process_can_run_a_stored_call_to_lapack():
    script = """
import jax.numpy, numpy
from bids_msseg.programs.compiling import program, watch_compilation
with watch_compilation() as seen:
    print(program()(lambda matrix: jax.numpy.linalg.eigh(matrix)[0].sum())(numpy.eye(3)), seen.cache_misses)
"""
    assert [subprocess.check_output([sys.executable, "-c", script], text=True) for _ in range(2)] == [
        "3.0 1\n",
        "3.0 0\n",
    ]


def test_whatever_changes_the_program_gets_its_own(new_process):
    misses()
    new_process()
    assert [misses(3), misses(2, (1.0,)), misses(2, (2, 3))] == [1, 1, 1]
    with jax.default_matmul_precision("highest"):
        assert misses() == 1
    with jax.enable_x64(True):
        assert misses() == 1


def test_other_source_code_or_flags_share_no_program(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "__file__", str(tmp_path / "runtime.py"))
    builds = set()
    for text, flags in (("LIMIT = 1", ""), ("LIMIT = 2", ""), ("LIMIT = 2", "--xla_cpu_max_isa=AVX")):
        (tmp_path / "constants.py").write_text(text)
        monkeypatch.setenv("XLA_FLAGS", flags)
        monkeypatch.setattr(store, "_SOURCES_AT_START", store._sources())
        builds.add(store._build.__wrapped__())
    assert len(builds) == 3


@pytest.mark.parametrize("damage", [lambda data: data[:50], lambda data: data[:-1] + b"?", lambda _: b""])
def test_a_damaged_program_is_replaced(new_process, damage):
    misses()
    (entry,) = store.own_folder().iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    new_process()
    assert misses() == 1
    new_process()
    assert misses() == 0


def test_a_program_that_others_could_have_changed_is_not_loaded(new_process):
    misses()
    next(store.own_folder().iterdir()).chmod(0o666)
    new_process()
    assert misses() == 1


def test_nothing_is_kept_once_the_code_has_changed_under_a_run(monkeypatch):
    monkeypatch.setattr(store, "_sources", lambda: "upgraded")
    misses()
    assert not store.own_folder().exists()


def test_a_folder_that_cannot_be_written_only_costs_compilations(tmp_path, new_process):
    (tmp_path / "kept").touch()
    assert misses() == 1
    new_process()
    assert misses() == 1


def test_a_user_without_a_home_gets_no_folder(monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", store.KEPT_VARIABLE):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("os.getuid", lambda: 2**31 - 7)
    assert store.own_folder() is None


def enter_image(folder, monkeypatch):
    folder.mkdir(exist_ok=True)
    (folder / store.SECRET).write_text(folder.name)
    monkeypatch.setenv(store.BAKED_VARIABLE, str(folder))


def test_a_container_keeps_programs_with_the_outputs_and_trusts_only_its_own(tmp_path, monkeypatch, new_process):
    for name in (store.KEPT_VARIABLE, "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    store.keep_with(tmp_path / "out")
    assert not store.own_folder().is_relative_to(tmp_path)
    found = []
    for image in ("ours", "ours", "theirs"):
        new_process()
        enter_image(tmp_path / image, monkeypatch)
        store.keep_with(tmp_path / "out")
        found.append(misses())
    assert found == [1, 0, 1]
    assert store.own_folder().is_relative_to(tmp_path / "out" / store.IN_OUTPUT)


@pytest.mark.parametrize(("lacking", "expected"), [(set(), 0), ({"avx2"}, 1)])
def test_baked_programs_serve_only_processors_that_can_run_them(tmp_path, monkeypatch, new_process, lacking, expected):
    enter_image(tmp_path / "image", monkeypatch)
    misses()
    shutil.move(store.own_folder(), tmp_path / "image" / store._build() / store.COMMON)
    monkeypatch.setattr(store, "_features", lambda: store.COMMON_FEATURES - lacking)
    new_process()
    assert misses() == expected


def test_an_expected_program_is_compiled_once_in_the_background():
    with foresight():
        power.expect(2, blank(2))
        compiling._background.get().shutdown()
        assert misses() == 0
    assert len(traces) == 1
    assert traces[0] is not threading.current_thread()


def test_a_program_can_be_differentiated():
    assert jax.grad(lambda value: power(3, value)["result"])(2.0) == 12


def test_overlapping_compilations_are_counted_once():
    assert Compilation([(11, 12), (10, 14), (20, 21)]).seconds == 5


def test_threads_keep_the_order_the_first_error_and_jaxs_settings(monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "3")
    with jax.enable_x64(True):
        assert threads.each(lambda size: jnp.zeros(size).nbytes, range(9)) == [8 * size for size in range(9)]
    with pytest.raises(ZeroDivisionError):
        threads.together(lambda: 1, lambda: 1 / 0, lambda: {}["key"])
