"""Gate counts for states and isometries, against Qiskit."""

import math

import networkx as nx
import numpy as np
import qiskit
from qiskit.circuit.library import Isometry, StatePreparation

import khk_compile as khk
from benchmarks.common import SEED, print_table, time_call
from khk_compile.synthesis.states.fits import count_free_parameters
from tests import states
from tests.oracles import build_line_coupling

# (output qubits, input qubits); a state has no input qubits.
SHAPES = [(4, 0), (6, 0), (8, 0), (10, 0), (4, 2), (4, 3), (6, 1)]
LARGE_QUBIT_COUNTS = (12, 14, 16)
CONFIGURATIONS = {
    "`fast`": {"effort": "fast"},
    "`balanced`": {},
    "`balanced`, line": {"on_line": True},
    "`best`, line": {"effort": "best", "on_line": True},
    "`balanced`, line, sqrt-iSWAP": {"gate": "sqrt_iswap", "on_line": True},
}


def prepare_with_khk(columns, on_line=False, **options):
    """Return the two-qubit gate count of `khk.prepare(columns)`, on a line if `on_line`."""
    coupling = build_line_coupling(len(columns).bit_length() - 1) if on_line else None
    return khk.prepare(columns, coupling=coupling, **options).two_qubit_count


def prepare_with_qiskit(columns):
    """Return Qiskit's CNOT count for the state or isometry `columns`, or "raises" if it fails."""
    is_state = columns.size == len(columns)
    gate = StatePreparation(columns.ravel()) if is_state else Isometry(columns, 0, 0)
    circuit = qiskit.QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    try:
        result = qiskit.transpile(circuit, basis_gates=["u", "cx"], optimization_level=1)
    except (ValueError, qiskit.QiskitError):
        return "raises"
    return result.count_ops().get("cx", 0)


def create_structured_states(n):
    """Return structured states on `n` qubits, by name."""
    return {
        "GHZ": states.build_ghz_state(n),
        "cluster": states.build_graph_state(nx.path_graph(n)),
        "ring graph": states.build_graph_state(nx.cycle_graph(n)),
        "random stabiliser": states.sample_stabiliser_state(n, SEED),
        "W": states.build_dicke_state(n, 1),
        "Dicke, two ones": states.build_dicke_state(n, 2),
        "8 amplitudes": states.sample_sparse_state(n, 8, SEED),
        "Schmidt rank 2": states.sample_low_rank_state(n, 2, SEED),
        "bond dimension 4": states.sample_matrix_product_state(n, 4, SEED),
    }


def main(shapes=SHAPES, large_qubit_counts=LARGE_QUBIT_COUNTS, num_qubits=8):
    """Print the tables for random isometries, large random states and structured states."""
    inputs = [states.sample_isometry(n, m, SEED) for n, m in shapes]
    prepare_with_khk(states.build_dicke_state(4, 2))  # loads the kernels
    rows = [
        ["lower bound", *(math.ceil(count_free_parameters(*shape) / 4) for shape in shapes), ""]
    ]
    for name, options in CONFIGURATIONS.items():
        seconds, counts = zip(
            *(time_call(prepare_with_khk, columns, **options) for columns in inputs), strict=True
        )
        rows.append([name, *counts, f"{max(seconds):.1f} s"])
    rows.append(["Qiskit", *map(prepare_with_qiskit, inputs), ""])
    column_names = [f"{m} → {n}" if m else f"state, {n}" for n, m in shapes]
    note = """CNOTs with all pairs coupled, unless the row says otherwise. One Haar-random input of
        each shape; m → n is an isometry. Qiskit is `StatePreparation` or `Isometry`, transpiled."""
    print_table("Random states and isometries", note, ["", *column_names, "longest run"], rows)

    rows = []
    for n in large_qubit_counts:
        seconds, cnot_count = time_call(prepare_with_khk, states.sample_state(n, SEED))
        rows.append([n, math.ceil(count_free_parameters(n, 0) / 4), cnot_count, f"{seconds:.0f} s"])
    header = ["qubits", "lower bound", "CNOTs", "time"]
    print_table("Large random states", "At the default effort, with the final check.", header, rows)

    rows = []
    for name, state in create_structured_states(num_qubits).items():
        scrambled_state = states.scramble_state(state, SEED)
        counts = (
            prepare_with_khk(state),
            prepare_with_khk(state, on_line=True),
            prepare_with_khk(scrambled_state),
        )
        rows.append([name, *counts, prepare_with_qiskit(np.asarray(state))])
    note = f"""CNOTs on {num_qubits} qubits at the default effort. "Wrapped" is the state on
        shuffled qubits under random one-qubit gates."""
    print_table("Structured states", note, ["", "ours", "on a line", "wrapped", "Qiskit"], rows)


if __name__ == "__main__":
    main()
