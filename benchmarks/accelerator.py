"""Fits on a GPU beside those on the processor of the same machine. It needs the extra `cuda`.

Usage: python -m benchmarks.accelerator
"""

import os
from functools import partial

import cupy
import numpy as np
from scipy.stats import unitary_group

import khk_compile as khk
from benchmarks.common import SEED, print_table, time_call
from khk_compile.optimize.column_fit import sample_columns

MAX_PROCESSOR_BEST_QUBITS = 6  # above this, `best` on the processor takes minutes
MATRIX_CASES = (
    (5, "balanced", "cz"),
    (6, "balanced", "cz"),
    (6, "balanced", "sqrt_iswap"),
    (6, "best", "cz"),
    (7, "balanced", "cz"),
    (7, "best", "cz"),
    (8, "balanced", "cz"),
)


def measure_product_rate(size=8192):
    """Return the GPU's rate for real matrix products in double precision, in TFLOP/s."""
    matrix = cupy.random.standard_normal((size, size))
    seconds = min(time_call(lambda: float((matrix @ matrix)[0, 0]))[0] for _ in range(3))
    return 2 * size**3 / seconds / 1e12


def compare_accelerators(name, compile_input, accelerators=("cuda", "cpu")):
    """Return the table row of `compile_input`, which returns a list of circuits."""
    row = [name]
    for accelerator in accelerators:
        seconds, dags = time_call(compile_input, accelerator=accelerator)
        row += [max(dag.two_qubit_count for dag in dags), seconds]
    return row + ["", ""] * (2 - len(accelerators))


def synthesize_one(matrix, **options):
    """Return a list with the circuit of `matrix`."""
    return [khk.synthesize(matrix, **options)]


def prepare_one(columns, **options):
    """Return a list with the circuit that prepares `columns`."""
    return [khk.prepare(columns, **options)]


def main():
    """Print the table."""
    rng = np.random.default_rng(SEED)
    for accelerator in "cuda", "cpu":  # loads the kernels
        khk.synthesize(unitary_group.rvs(64, random_state=rng), accelerator=accelerator)
        khk.prepare(sample_columns(10, 1, rng), accelerator=accelerator)
    rows = []
    for n, effort, gate in MATRIX_CASES:
        matrix = unitary_group.rvs(2**n, random_state=rng)
        is_slow = effort == "best" and n > MAX_PROCESSOR_BEST_QUBITS
        rows.append(
            compare_accelerators(
                f"{n} qubits, `{effort}`, {gate}",
                partial(synthesize_one, matrix, gate=gate, effort=effort),
                ("cuda",) if is_slow else ("cuda", "cpu"),
            )
        )
    batch = partial(khk.synthesize_many, unitary_group.rvs(32, 64, rng), gate="cz")
    rows.append(compare_accelerators("64 matrices on 5 qubits, cz", batch))
    for n in 11, 13:
        prepare_state = partial(prepare_one, sample_columns(n, 1, rng), gate="cz")
        rows.append(compare_accelerators(f"a state on {n} qubits, cz", prepare_state))
    card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    note = f"""Random inputs at the default `atol`, on one {card} with CuPy {cupy.__version__}, and
        on the {os.cpu_count()} cores of the same machine. Each time is that of one call, with the
        kernels loaded. The card multiplies real matrices in double precision at
        {measure_product_rate():.0f} TFLOP/s."""
    header = ["input", "gates with the GPU", "seconds", "gates without", "seconds"]
    print_table("Fits on a GPU", note, header, rows)


if __name__ == "__main__":
    main()
