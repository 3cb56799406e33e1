"""Time, memory and error for large matrices, and the speedup from worker processes."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import khk_compile as khk
from benchmarks.common import (
    SEED,
    SPAWN_CONTEXT,
    get_peak_gigabytes,
    measure_median_times,
    print_table,
    run_in_new_process,
    time_call,
)
from tests.families import build_fourier_matrix
from tests.oracles import sample_haar_unitary


def measure_khk(path):
    """Synthesize the matrix stored at `path` with `effort="fast"`, and write it as OpenQASM.

    Returns:
        The CNOT count, the error, the seconds to synthesize, the seconds to write, and the peak
            memory in gigabytes.
    """
    seconds, dag = time_call(khk.synthesize, np.load(path), effort="fast")
    with tempfile.TemporaryFile("w") as file:
        write_seconds, _ = time_call(file.writelines, dag.qasm_pieces())
    return (
        dag.two_qubit_count,
        f"{dag.report.error:.0e}",
        seconds,
        write_seconds,
        get_peak_gigabytes(),
    )


def measure_qiskit(path):
    """Return the seconds and peak gigabytes of `qs_decomposition` on the matrix at `path`."""
    from qiskit.synthesis import qs_decomposition

    return time_call(qs_decomposition, np.load(path))[0], get_peak_gigabytes()


def print_large_matrix_table():
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for n in range(8, 13):
            np.save(path := Path(directory, "u.npy"), sample_haar_unitary(n, SEED))
            qiskit_cells = run_in_new_process(measure_qiskit, path) if n <= 10 else ("", "")
            rows.append([n, *run_in_new_process(measure_khk, path), *qiskit_cells])
    note = """Haar-random input at `fast`, each in a new process, so the times include loading the
        compiled loops. Memory is that process's peak, over compiling and writing OpenQASM. Our
        error is that of the final check."""
    header = ["qubits", "CNOTs", "error", "seconds", "to write", "GB", "Qiskit, s", "Qiskit, GB"]
    print_table("Large matrices", note, header, rows)


def print_default_effort_table():
    cases = {f"random, {n} qubits": sample_haar_unitary(n, SEED) for n in (7, 8, 9, 10)}
    cases |= {f"Fourier, {n} qubits": build_fourier_matrix(n) for n in (8, 10)}
    rows = []
    for name, u in cases.items():
        seconds, dag = time_call(khk.synthesize, u)
        rows.append(
            [name, dag.two_qubit_count, f"{dag.report.error:.0e}", seconds, dag.report.route]
        )
    note = "`synthesize(u)` in one process. The error is that of its own final check."
    print_table(
        "The default effort on large matrices",
        note,
        ["", "CNOTs", "error", "seconds", "route"],
        rows,
    )


def print_worker_table():
    with (
        ProcessPoolExecutor(1, SPAWN_CONTEXT) as single_worker_pool,
        ProcessPoolExecutor(2, SPAWN_CONTEXT) as two_worker_pool,
    ):
        functions = [
            lambda u, pool=pool: khk.synthesize(u, executor=pool)
            for pool in (single_worker_pool, two_worker_pool)
        ]
        # Starts the workers and loads their kernels.
        measure_median_times(functions, [sample_haar_unitary(7, 0)])
        times = measure_median_times(
            functions, [sample_haar_unitary(7, SEED + k) for k in range(5)]
        )
    rows = [
        [worker_count, seconds, times[0] / seconds] for worker_count, seconds in enumerate(times, 1)
    ]
    note = "Median seconds for a 7-qubit random matrix at `balanced`, on a process pool."
    print_table("Workers", note, ["workers", "seconds", "speedup"], rows)


if __name__ == "__main__":
    print_large_matrix_table()
    print_worker_table()
    print_default_effort_table()
