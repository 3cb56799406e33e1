"""A call restores the state of the user's process, and needs no writable disk."""

import os
import pty
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import ThreadpoolController

from khk_compile.linalg import jit
from khk_compile.linalg.jit import disable_interpreter
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.synthesis.pauli_networks import beam_loops

KERNEL_SOURCE = """
from khk_compile.linalg.jit import compiled

@compiled
def double_value(x):
    return 2 * x
"""


@pytest.fixture
def get_blas_threads():
    """Set BLAS to three threads for all threads, and yield a function that reads the counts."""
    libraries = ThreadpoolController().select(user_api="blas")
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(libraries.limit, limits=3).result()
    # Qiskit Aer bundles a BLAS that is built without threads.
    yield lambda: {
        library["num_threads"]
        for library in libraries.info()
        if library.get("threading_layer") != "disabled"
    }
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.restore_original_limits).result()


def test_overlapping_calls_restore_blas_thread_count(get_blas_threads):
    def hold_limit(entered, may_exit):
        with single_blas_thread():
            entered.set()
            assert may_exit.wait(60)
            return get_blas_threads()

    first_entered, second_entered, first_exited = (threading.Event() for _ in range(3))
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(hold_limit, first_entered, second_entered)
        assert first_entered.wait(60)
        second = pool.submit(hold_limit, second_entered, first_exited)
        assert first.result() == {1}
        first_exited.set()
        assert second.result() == {1}
        assert get_blas_threads() == {3}


def test_nested_calls_keep_blas_limit_until_outermost_exits(get_blas_threads):
    with pytest.raises(ZeroDivisionError), single_blas_thread():
        assert single_blas_thread()(get_blas_threads)() == {1}
        assert get_blas_threads() == {1}
        raise ZeroDivisionError
    assert get_blas_threads() == {3}


def test_blas_limit_applies_while_another_thread_has_a_limit(get_blas_threads):
    with ThreadpoolController().limit(limits=2, user_api="blas"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(single_blas_thread()(get_blas_threads)).result() == {1}
        assert get_blas_threads() == {2}
    assert get_blas_threads() == {3}


def test_limit_that_ends_during_call_is_not_restored(get_blas_threads):
    limit = ThreadpoolController().limit(limits=2, user_api="blas")
    with single_blas_thread():
        limit.restore_original_limits()
    assert get_blas_threads() == {3}


def capture_terminal_output(directory, setup_code=""):
    """Call one compiled loop in a subprocess, and return the start of each line on its terminal."""
    reader_fd, terminal_fd = pty.openpty()
    code = f"import loop, sys\n{setup_code}\nprint(loop.double_value(21), file=sys.stderr)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(directory / "cache")}
    subprocess.run([sys.executable, "-c", code], cwd=directory, env=environment, stderr=terminal_fd)
    lines = os.read(reader_fd, 65536).decode().splitlines()
    os.close(reader_fd)
    os.close(terminal_fd)
    return [line[:20] for line in lines]


def test_jit_prints_notice_and_tolerates_broken_cache(tmp_path):
    (tmp_path / "loop.py").write_text(KERNEL_SOURCE)
    compile_output = ["khk: compiling loops", "42"]
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert capture_terminal_output(tmp_path, full_disk) == compile_output
    assert capture_terminal_output(tmp_path) == compile_output
    next(tmp_path.glob("cache/*/*.nbi")).write_bytes(b"")
    assert capture_terminal_output(tmp_path) == compile_output
    assert capture_terminal_output(tmp_path) == ["42"]


def test_read_only_cache_is_loaded_without_recompiling(tmp_path):
    (tmp_path / "loop.py").write_text(KERNEL_SOURCE)
    assert len(capture_terminal_output(tmp_path)) == 2
    # The tests may run as root, who can write anywhere.
    read_only = """import os, tempfile
def deny_access(*arguments, **keywords):
    raise PermissionError
os.access, tempfile.TemporaryFile = lambda *_: False, deny_access
import importlib; importlib.reload(loop)"""
    assert capture_terminal_output(tmp_path, read_only) == ["42"]


def test_compile_notice_is_printed_in_notebook(tmp_path):
    (tmp_path / "loop.py").write_text(KERNEL_SOURCE)
    notebook = """import io
sys.stderr = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
loop.double_value(21)
output, sys.stderr = sys.stderr.getvalue(), sys.__stderr__
print(output, end="", file=sys.stderr)"""
    assert capture_terminal_output(tmp_path, notebook) == ["khk: compiling loops", "42"]


SMALL_CALLS_SOURCE = """
import threading, multiprocessing, numpy as np, khk_compile as khk, khk_compile.api
from tests.oracles import TOFFOLI, sample_haar_unitary
assert (threading.active_count(), multiprocessing.active_children()) == (1, [])
unitaries = sample_haar_unitary(2, 0), sample_haar_unitary(3, 0), TOFFOLI
for u, gate in zip(unitaries, ["sqrt_iswap", "cx", "cz"]):
    dag = khk.synthesize(u, gate, effort="fast")
    print(dag.two_qubit_count, dag.report.error < 1e-13)
"""


def test_small_matrices_skip_jit_and_get_same_gate_counts(tmp_path, capsys):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    root = Path(__file__).parents[2]
    cold_output = subprocess.check_output(
        [sys.executable, "-c", SMALL_CALLS_SOURCE], cwd=root, env=environment
    )
    assert list(tmp_path.rglob("*.nbc")) == []
    with disable_interpreter():
        exec(SMALL_CALLS_SOURCE.replace("assert (threading", "(threading"), {})
    assert cold_output.decode() == capsys.readouterr().out == "3 True\n19 True\n6 True\n"


@pytest.mark.slow
def test_khk_warm_compiles_loops_that_small_inputs_skip(run, monkeypatch):
    monkeypatch.setattr(jit, "build_python_function", None)  # no loop may run in the interpreter
    status, out, _ = run("warm")
    assert (status, len(out.splitlines())) == (0, 4)
    assert beam_loops.run_rounds.signatures
