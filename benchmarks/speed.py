"""Compilation times against each peer, on the same matrices in the same run."""

import doctest
import os
import re
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pennylane as qml
from qiskit.synthesis import qs_decomposition
from scipy.stats import unitary_group

import khk_cirq
import khk_compile as khk
from benchmarks import peers
from benchmarks.common import DOCS_DIRECTORY, SEED, measure_median_times, print_table, time_call
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template_fit import UnitaryFitProblem, fit_template
from khk_compile.synthesis.numerical.brickwork import build_brickwork
from khk_pennylane import KHKUnitary
from tests.oracles import compute_phase_free_distance, sample_haar_unitary

BATCH_SIZES = {2: 2000, 3: 1000, 4: 256, 5: 64}
REPETITION_COUNTS = {2: 101, 3: 101, 4: 31, 5: 21, 6: 21, 7: 11, 8: 5, 9: 3, 10: 3}
BASELINE_PROGRAM = "import khk_compile.api, scipy.stats"
SYNTHESIS_PROGRAM = """
import khk_compile, scipy.stats
khk_compile.synthesize(scipy.stats.unitary_group.rvs(2**{0}, random_state=0), effort="{1}")
"""
ROUTING_PROGRAM = """
import khk_compile as khk, networkx as nx, scipy.stats
matrices = {0}
pairs = nx.gnm_random_graph(16, 60, seed=0).edges
grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
source = khk.FactorDAG(16, map(khk.Block, pairs, matrices))
khk.api.compile_dag(source, khk.Options(gate="cz", coupling=grid), placement="free")
"""


def sample_matrices(n, max_count=101):
    """Return at most `max_count` seeded Haar-random unitaries on `n` qubits."""
    return [sample_haar_unitary(n, SEED + k) for k in range(min(max_count, REPETITION_COUNTS[n]))]


def measure_batch_ratio(n):
    """Return our time for a batch of `n`-qubit unitaries over Qiskit's for a loop over it."""
    batches = [unitary_group.rvs(2**n, BATCH_SIZES[n], SEED + k) for k in range(5)]
    synthesize_batch = partial(khk.synthesize_many, gate="cx", effort="fast")
    times = measure_median_times(
        [synthesize_batch, lambda batch: list(map(qs_decomposition, batch))], batches
    )
    return times[0] / times[1]


def measure_structure_overhead(n):
    """Return the time of `find_structure` over the remaining synthesis time, on `n` qubits."""
    search_seconds = []

    def time_structure_search(dag, options):
        search_seconds.append(time_call(khk.passes.find_structure, dag, options)[0])
        return dag

    def measure_overhead(u):
        search_seconds.clear()
        total_seconds, _ = time_call(khk.synthesize, u, effort="fast", pipeline=timed_pipeline)
        return sum(search_seconds) / (total_seconds - sum(search_seconds))

    timed_pipeline = khk.Pipeline([time_structure_search, khk.passes.split_blocks])
    return np.median([measure_overhead(u) for u in sample_matrices(n, 1 if n > 8 else 5)])


def compare_with_qiskit():
    """Print the synthesis time at `fast` against Qiskit's `qs_decomposition`."""
    synthesize_fast = partial(khk.synthesize, gate="cx", effort="fast")
    rows = []
    synthesize_fast(sample_haar_unitary(4, 0))
    for n in REPETITION_COUNTS:
        seconds, qiskit_seconds = measure_median_times(
            [synthesize_fast, qs_decomposition], sample_matrices(n)
        )
        batch_cell = measure_batch_ratio(n) if n in BATCH_SIZES else ""
        overhead = f"{measure_structure_overhead(n):.0%}"
        rows.append([n, seconds, qiskit_seconds, seconds / qiskit_seconds, batch_cell, overhead])
    note = """Median seconds of `synthesize(u, gate="cx", effort="fast")`, with every check on, and
        of Qiskit's `qs_decomposition`. "In a batch" is the same ratio for `synthesize_many` on 64
        to 2,000 matrices. One small matrix is slower than in Qiskit, as Python's call overhead
        dominates. The last column is the time that the structure search adds."""
    header = ["qubits", "ours", "Qiskit", "ratio", "in a batch", "structure"]
    print_table("Time against Qiskit", note, header, rows)


def compare_with_cirq_and_pennylane():
    """Print the speedup of the Cirq and PennyLane adapters over each framework's own synthesis."""

    def build_tape(op_class, u, **options):
        return peers.decompose_to_tape(op_class(u, range(len(u).bit_length() - 1), **options))

    comparisons = {
        "`fast` to a Cirq circuit of CNOT": (
            partial(khk_cirq.synthesize, gate="cx", effort="fast"),
            peers.build_shannon_circuit,
            101,
        ),
        "`fast` to a Cirq circuit of sqrt-iSWAP": (
            partial(khk_cirq.synthesize, effort="fast"),
            peers.build_shannon_circuit,
            101,
        ),
        "`balanced` to sqrt-iSWAP, against Cirq with its gateset": (
            khk_cirq.synthesize,
            lambda u: peers.convert_to_sqrt_iswap(peers.build_shannon_circuit(u)),
            15,
        ),
        "`fast` to a PennyLane tape": (
            partial(build_tape, KHKUnitary, effort="fast"),
            partial(build_tape, qml.QubitUnitary),
            15,
        ),
    }
    rows = []
    for name, (run_khk, run_peer, max_count) in comparisons.items():
        run_khk(sample_haar_unitary(4, 0))
        times = [
            measure_median_times(
                [run_khk, run_peer],
                sample_matrices(n, max(1, max_count >> 2 * (n - 3), 5 * (max_count > 15))),
            )
            for n in range(3, 7)
        ]
        cells = [f"{peer_time / khk_time:.1f} ({khk_time:.2g} s)" for khk_time, peer_time in times]
        rows.append([name, *cells])
    note = """How many times faster we are, with our median time in brackets. The first two rows are
        against `cirq.quantum_shannon_decomposition` alone, and the last against
        `qml.QubitUnitary`."""
    print_table("Time against Cirq and PennyLane", note, ["qubits", 3, 4, 5, 6], rows)


def compare_with_bqskit():
    """Print the time and error of one fit of a 4-qubit brickwork ansatz, against BQSKit."""
    from bqskit import Circuit
    from bqskit.ir.gates import CZGate, U3Gate

    template = build_brickwork(4, 62, "cz")
    rng = np.random.default_rng(SEED)
    errors = ([], [])
    circuit = Circuit(4)
    for qubit in range(4):
        circuit.append_gate(U3Gate(), qubit)
    for pair in template.pairs:
        circuit.append_gate(CZGate(), pair)
        for qubit in pair:
            circuit.append_gate(U3Gate(), qubit)

    @single_blas_thread()
    def fit_with_khk(u):
        result = fit_template(UnitaryFitProblem(u), template.sample_ansatz(rng), FitLimits())
        errors[0].append(compute_phase_free_distance(result.to_dag().unitary(), u))

    def fit_with_bqskit(u):
        circuit.instantiate(u, seed=0)
        errors[1].append(compute_phase_free_distance(circuit.get_unitary().numpy, u))

    times = measure_median_times([fit_with_khk, fit_with_bqskit], sample_matrices(4, 5))
    rows = [
        [name, seconds, seconds / times[0], f"{np.median(fit_errors):.0e}"]
        for name, seconds, fit_errors in zip(["ours", "BQSKit"], times, errors, strict=True)
    ]
    note = """One start on the same 4-qubit template of 62 CZ, by our fit and by BQSKit's
        `Circuit.instantiate`: medians of five matrices."""
    print_table("One numerical fit", note, ["", "seconds", "ratio", "error"], rows)


def time_program(program, cache_directory):
    """Return the seconds of a new Python process that runs `program` with this Numba cache."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache_directory}
    return time_call(subprocess.check_output, [sys.executable, "-c", program], env=environment)[0]


def print_first_call_table():
    """Print the time of a new process with a cold and with a warm Numba cache."""
    cases = (2, "balanced"), (3, "fast"), (4, "balanced"), (6, "fast")
    programs = {
        f"{n} qubits, `{effort}`": SYNTHESIS_PROGRAM.format(n, effort) for n, effort in cases
    }
    for name, matrices in (
        ("generic gates", "scipy.stats.unitary_group.rvs(4, 60, random_state=0)"),
        ("CNOTs", "[khk.TwoQubitGate((0, 1), 'cx').unitary()] * 60"),
    ):
        programs[f"60 {name}, routed on 16 qubits"] = ROUTING_PROGRAM.format(matrices)
    readme = (DOCS_DIRECTORY.parent / "README.md").read_text()
    example = re.search(r"```pycon\n(.*?)```", readme, re.DOTALL)[1]
    programs["the README's first example"] = doctest.script_from_examples(example)
    rows = []
    for name, program in programs.items():
        with tempfile.TemporaryDirectory() as cache_directory:
            baseline_seconds = np.median(
                [time_program(BASELINE_PROGRAM, cache_directory) for _ in range(3)]
            )
            cold_seconds, warm_seconds = (time_program(program, cache_directory) for _ in range(2))
        rows.append([name, cold_seconds, cold_seconds / baseline_seconds, warm_seconds])
    commands = [["-m", "khk_compile", "--help"], ["-c", "import qiskit.synthesis"]]
    functions = [
        lambda _, arguments=arguments: subprocess.check_output([sys.executable, *arguments])
        for arguments in commands
    ]
    help_seconds, qiskit_import_seconds = measure_median_times(functions, range(7))
    note = f"""Seconds for a whole process, with an empty cache of compiled loops and then again.
        The ratio is that of the first to `python -c "{BASELINE_PROGRAM}"`. `khk --help` takes
        {help_seconds / qiskit_import_seconds:.2f} of the time of
        `python -c "import qiskit.synthesis"`."""
    print_table("The first call", note, ["", "cold cache", "ratio", "warm cache"], rows)


if __name__ == "__main__":
    compare_with_qiskit()
    compare_with_cirq_and_pennylane()
    compare_with_bqskit()
    print_first_call_table()
