"""CNOT counts of structured matrices from applications, against known circuits and the peers."""

import numpy as np
import qiskit
from qiskit.synthesis import qs_decomposition
from scipy.stats import gmean

import khk_compile as khk
from benchmarks import peers
from benchmarks.common import (
    SEED,
    measure_median_times,
    print_paragraph,
    print_table,
    time_call,
    write_csv,
)
from khk_compile.tolerances import DEFAULT_ATOL
from tests.families import create_corpus, scramble_unitary
from tests.oracles import compute_distance, sample_haar_unitary
from tests.workloads import create_workloads

FAILURE_LABEL = "raises"
PEERS = {
    "Qiskit": peers.synthesize_with_qiskit,
    "Cirq": peers.synthesize_with_cirq,
    "PennyLane": peers.synthesize_with_pennylane,
}
FAMILY_TITLES = {
    "ising_chain": "Ising chain",
    "xy_chain": "XY chain",
    "wrapped_gaussian": "any free fermions, in hidden axes",
    "trotter_steps": "Trotter steps",
    "full_cone": "n layers of generic gates",
    "cz_ansatz": "layered CZ ansatz",
    "qaoa_ring": "two rounds of QAOA",
    "controlled_x": "X with many controls",
    "controlled_su2": "rotation with many controls",
    "two_level": "two-level unitary",
    "increment": "adding a constant",
    "adder": "adding two registers",
}


def try_synthesis(synthesize, u):
    """Return `synthesize(u)`, or None if that peer compiler fails on `u`."""
    try:
        return synthesize(u)
    except (ValueError, ArithmeticError, qiskit.QiskitError):
        return None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # from Qiskit's Rust, and not importable
            raise
        return None


def count_qiskit_cnots(u):
    """Return Qiskit's CNOT count for the matrix `u`.

    Unlike `peers.synthesize_with_qiskit`, this skips the error, which takes minutes at 8 qubits.
    """
    circuit = qiskit.QuantumCircuit(len(u).bit_length() - 1)
    circuit.unitary(u, circuit.qubits[::-1])
    return count_transpiled_cnots(circuit)


def count_qiskit_mcx_cnots(n):
    """Return Qiskit's CNOT count for a multi-controlled X gate on `n` qubits.

    Qiskit's circuit for the named gate is far shorter than that for its matrix.
    """
    circuit = qiskit.QuantumCircuit(n)
    circuit.mcx(list(range(n - 1)), n - 1)
    return count_transpiled_cnots(circuit)


def count_transpiled_cnots(circuit):
    """Return the CNOT count of `circuit` after Qiskit's optimisation level 3."""
    options = {"basis_gates": ["u", "cx"], "optimization_level": 3, "seed_transpiler": 0}
    return qiskit.transpile(circuit, **options).count_ops().get("cx", 0)


def measure_workloads(n):
    """Return a row of results for each workload family on `n` qubits.

    A row holds our CNOT count, the known count, Qiskit's count, our error, our seconds, and their
    ratio to the seconds of `qs_decomposition` on a random matrix.
    """
    (reference_seconds,) = measure_median_times(
        [qs_decomposition], [sample_haar_unitary(n, SEED + k) for k in range(3)]
    )
    rows = {}
    for name, (u, known_count) in create_workloads(SEED, (n,)).items():
        seconds, dag = time_call(khk.synthesize, u)
        qiskit_cnots = try_synthesis(count_qiskit_cnots, u)
        counts = [
            dag.two_qubit_count,
            known_count,
            FAILURE_LABEL if qiskit_cnots is None else qiskit_cnots,
        ]
        rows[name.removesuffix(f"_{n}")] = [
            *counts,
            compute_distance(dag.unitary(), u),
            seconds,
            seconds / reference_seconds,
        ]
    return rows


def print_workload_section(qubit_counts=(4, 6, 8)):
    """Write workloads.csv, and print the table for the last two of `qubit_counts`."""
    for u, _ in create_workloads(0, (4,)).values():  # loads the kernels
        khk.synthesize(u)
    results = {n: measure_workloads(n) for n in qubit_counts}
    cases = [[name, n, *row] for n in qubit_counts for name, row in results[n].items()]
    header = ["family", "qubits", "ours", "known", "Qiskit", "error", "seconds", "time over Qiskit"]
    link = write_csv("workloads", header, cases)
    table_sizes = qubit_counts[-2:]
    # Always show a family in which the known circuit or Qiskit's has fewer CNOTs.
    losing_families = {
        name
        for name, n, cnot_count, known_count, qiskit_cnots, *_ in cases
        if n in table_sizes
        and (
            cnot_count > known_count
            or (qiskit_cnots != FAILURE_LABEL and cnot_count > qiskit_cnots)
        )
    }
    titles = FAMILY_TITLES | {
        name: name.replace("_", " ") for name in sorted(losing_families - set(FAMILY_TITLES))
    }
    rows = [
        [title, *(count for n in table_sizes for count in results[n][name][:3])]
        for name, title in titles.items()
    ]
    means = [
        float(
            gmean(
                [
                    row[column] / row[1]
                    for row in results[n].values()
                    if row[column] != FAILURE_LABEL
                ]
            )
        )
        for n in table_sizes
        for column in range(3)
    ]
    rows.append([f"geometric mean over known, {len(results[table_sizes[0]])} families", *means])
    slowest_cases = ", ".join(
        f"{seconds:.2g} s on {n} qubits ({ratio:.2g} times as long)"
        for n in table_sizes
        for seconds, ratio in [max(row[-2:] for row in results[n].values())]
    )
    note = f"""CNOTs from the matrix alone, at the default effort. "Known" is a circuit that makes
        the matrix (`tests/workloads.py`), and Qiskit runs at optimisation level 3; its mean
        leaves out the cases in which it raises. Over all
        {len(cases)} cases in {link}, the geometric mean of our count over the known one is
        {gmean([case[2] / case[3] for case in cases]):.2f}, and the largest error, by
        `dag.unitary()`, is
        {max(case[5] for case in cases):.0e}. Against Qiskit's `qs_decomposition` of a random
        matrix, the slowest case takes {slowest_cases}. Told that the gate is an X with many
        controls, Qiskit takes {" and ".join(str(count_qiskit_mcx_cnots(n)) for n in table_sizes)}
        CNOTs. Families that are longer than the known circuit or than Qiskit's:
        {", ".join(sorted(losing_families)) or "none"}."""
    columns = [label for n in table_sizes for label in (f"ours, {n} qubits", "known", "Qiskit")]
    print_table("Structured matrices", note, ["", *columns], rows)


def print_family_section(qubit_counts=(3, 4, 5)):
    """Write families.csv, and print the cases in which a peer has fewer CNOTs."""
    rows = []
    losing_cases = []
    rng = np.random.default_rng(SEED)
    for name, u in sorted(create_corpus(SEED, qubit_counts).items()):
        khk_result = peers.synthesize_with_khk(u)
        peer_results = [try_synthesis(peer, u) for peer in PEERS.values()]
        if any(
            count < khk_result[0] and error <= DEFAULT_ATOL
            for count, error in filter(None, peer_results)
        ):
            losing_cases.append(name)
        variant_counts = [
            peers.synthesize_with_khk(scramble_unitary(u, rng))[0],
            peers.synthesize_with_khk(u, "sqrt_iswap")[0],
        ]
        cells = [cell for result in peer_results for cell in result or (FAILURE_LABEL, "")]
        rows.append([name, *khk_result, *variant_counts, *cells])
    columns = [label for peer in PEERS for label in (peer, f"{peer}'s error")]
    link = write_csv("families", ["case", "ours", "error", "wrapped", "sqrt-iSWAP", *columns], rows)
    note = f"""{link} has CNOTs and errors at the default effort for the {len(rows)} cases of
        `tests/families.py`, beside {", ".join(PEERS)}. A name ends in its number of qubits, and
        "wrapped" is the same matrix on shuffled qubits between random one-qubit gates. Cases in
        which a peer has fewer CNOTs and an error within {DEFAULT_ATOL}:
        {", ".join(losing_cases) or "none"}."""
    print_paragraph(note)


def main():
    print_workload_section()
    print_family_section()


if __name__ == "__main__":
    main()
