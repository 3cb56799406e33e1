"""The slowest calls with default options over all matrix families, on 3 to 10 qubits."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache

import khk_compile as khk
from benchmarks.common import SEED, SPAWN_CONTEXT, print_table, time_call, write_csv
from tests.families import create_corpus
from tests.oracles import sample_haar_unitary
from tests.workloads import create_workloads

QUBIT_COUNTS = range(3, 11)
# These families take about as long as a random matrix: half a minute each from 9 qubits on.
DENSE_FAMILIES = ("random", "orthogonal", "heisenberg", "controlled")
MAX_DENSE_QUBITS = 8


def create_family_matrices(n):
    """Return a Haar-random unitary and the matrices of tests/families.py on `n` qubits."""
    return {f"random_{n}": sample_haar_unitary(n, SEED), **create_corpus(SEED, (n,))}


def create_workload_matrices(n):
    """Return the matrices of tests/workloads.py on `n` qubits by name; none below 4 qubits."""
    return {name: u for name, (u, _) in create_workloads(SEED, (n,)).items()} if n > 3 else {}


def is_dense(name):
    family = name.rpartition("_")[0]
    return family in DENSE_FAMILIES or family.startswith("near_")


@cache
def load_kernels():
    """Synthesize each 4-qubit matrix once, so that no later time includes loading kernels."""
    for u in (*create_family_matrices(4).values(), *create_workload_matrices(4).values()):
        khk.synthesize(u)


def measure_matrices(create_matrices, n):
    """Return the row [n, family, CNOT count, seconds] for each matrix of `create_matrices(n)`."""
    load_kernels()
    rows = []
    for name, u in create_matrices(n).items():
        if n <= MAX_DENSE_QUBITS or not is_dense(name):
            seconds, dag = time_call(khk.synthesize, u)
            rows.append([n, name.rpartition("_")[0], dag.two_qubit_count, seconds])
    return rows


def main(qubit_counts=QUBIT_COUNTS):
    with ProcessPoolExecutor(2, SPAWN_CONTEXT) as pool:
        futures = [
            pool.submit(measure_matrices, create_matrices, n)
            for n in reversed(qubit_counts)
            for create_matrices in (create_family_matrices, create_workload_matrices)
        ]
        rows = sorted(row for future in futures for row in future.result())
    table = []
    for n in qubit_counts:
        size_rows = [row for row in rows if row[0] == n]
        random_seconds = next((row[3] for row in size_rows if row[1] == "random"), "")
        table.append([*max(size_rows, key=lambda row: row[3]), random_seconds])
    header = ["qubits", "family", "CNOTs", "seconds"]
    note = f"""The slowest `synthesize(u)` at each size, among the families of `tests/families.py`
        and `tests/workloads.py`, in two processes side by side. All {len(rows)} cases are in
        {write_csv("cliffs", header, rows)}. Above {MAX_DENSE_QUBITS} qubits it leaves out the
        families that stay dense: orthogonal, Heisenberg, controlled and nearly structured
        matrices."""
    print_table("The slowest default calls", note, [*header, "seconds for a random matrix"], table)


if __name__ == "__main__":
    main()
