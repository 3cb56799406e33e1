"""Cost, depth and time of wide circuits on willow_pink and a heavy-hex backend, against Qiskit.

Usage: python -m benchmarks.devices [OPENQASM_2_FILE...]
"""

import sys
from pathlib import Path
from statistics import geometric_mean

import networkx as nx
import numpy as np
import qiskit
from qiskit import synthesis
from qiskit.circuit import library

import khk_cirq
import khk_compile as khk
import khk_qiskit
from benchmarks.circuits import (
    WILLOW,
    build_hamiltonian,
    build_trotter_circuit,
    iterate_qiskit_gates,
    to_cirq_circuit,
    transpile_to_cz,
    unroll_circuit,
)
from benchmarks.common import (
    IDLE_COST,
    SEED,
    format_comparison,
    freeze_live_objects,
    get_peak_gigabytes,
    print_table,
    run_in_new_process,
    time_call,
)
from khk_compile.linalg.jit import disable_interpreter
from khk_compile.target.cost_model import CostModel
from khk_qiskit.timing import estimate_metrics

QISKIT_LEVELS = {"fast": 2, "balanced": 3}  # the Qiskit level that each effort is compared with


def build_w_state_circuit(n):
    """Return a circuit that prepares the W state on `n` qubits."""
    circuit = qiskit.QuantumCircuit(n)
    circuit.x(0)
    for qubit in range(n - 1):
        angle = np.arccos((n - qubit) ** -0.5)
        circuit.ry(-angle, qubit + 1)
        circuit.cz(qubit, qubit + 1)
        circuit.ry(angle, qubit + 1)
    for qubit in range(n - 1):
        circuit.cx(qubit + 1, qubit)
    return circuit


def build_swap_test(n):
    """Return a swap test of two `n`-qubit registers, with qubit 0 as the control."""
    circuit = qiskit.QuantumCircuit(2 * n + 1)
    for qubit in range(2 * n + 1):
        circuit.ry(0.3 + qubit / 20, qubit)
    for qubit in range(1, n + 1):
        circuit.cswap(0, qubit, qubit + n)
    circuit.h(0)
    return circuit


def create_circuits():
    """Return the seeded benchmark circuits by name."""
    heisenberg = build_hamiltonian(nx.grid_2d_graph(7, 7), ["XX", "YY", "ZZ"])
    maxcut = build_hamiltonian(nx.random_regular_graph(3, 60, seed=SEED), ["ZZ"])
    return {
        "W state": build_w_state_circuit(70),
        "Fourier transform": synthesis.synth_qft_full(32),
        "ripple-carry adder": synthesis.adder_ripple_c04(30),
        "multiplier": synthesis.multiplier_cumulative_h18(4),
        "swap test": build_swap_test(25),
        "MaxCut": library.qaoa_ansatz(maxcut, reps=2),
        "Heisenberg lattice": build_trotter_circuit(heisenberg, 2),
        "Ising chain": build_trotter_circuit(
            build_hamiltonian(nx.path_graph(100), ["ZZ"], "XZ"), 10
        ),
        "ring ansatz": library.efficient_su2(80, entanglement="circular", reps=3),
        "random Clifford": qiskit.quantum_info.random_clifford(24, SEED).to_circuit(),
        "quantum volume": library.quantum_volume(24, seed=SEED),
    }


def compute_metrics(qubit_pairs):
    """Return the count, the depth and the cost of one two-qubit gate on each of `qubit_pairs`."""
    qubit_indices = {}
    blocks = [
        [qubit_indices.setdefault(qubit, len(qubit_indices)) for qubit in pair]
        for pair in qubit_pairs
    ]
    cost = CostModel(khk.Options(idle_cost=IDLE_COST)).compute_blocks_cost(
        blocks, [1] * len(qubit_pairs)
    )
    return cost.gate_count, cost.depth, cost.total


def summarize_ratios(ratios, blank_count):
    """Return table rows with the geometric mean and the maximum of each column of `ratios`.

    Zero ratios are excluded. In each row, `blank_count` empty cells follow the label.
    """
    columns = [[ratio for ratio in column if ratio] for column in zip(*ratios, strict=True)]
    return [
        ["ours over Qiskit: geometric mean", *[""] * blank_count, *map(geometric_mean, columns)],
        ["worst", *[""] * blank_count, *map(max, columns)],
    ]


def compare_on_willow(circuits, effort):
    """Print gate count, depth, cost and time of `circuits` on willow_pink, against Qiskit."""
    rows, ratios = [], []
    for name, circuit in circuits.items():
        source = to_cirq_circuit(circuit)
        seconds, routed = time_call(khk_cirq.route_circuit, source, "willow_pink", effort=effort)
        qiskit_seconds, qiskit_circuit = time_call(
            transpile_to_cz, circuit, WILLOW, QISKIT_LEVELS[effort]
        )
        metrics = compute_metrics(
            [op.qubits for op in routed.circuit.all_operations() if op.qubits[1:]]
        )
        qiskit_metrics = compute_metrics(
            [tuple(qubits) for _, qubits in iterate_qiskit_gates(qiskit_circuit) if qubits[1:]]
        )
        ratios.append([*np.divide(metrics, qiskit_metrics), seconds / qiskit_seconds])
        cells = map(format_comparison, metrics, qiskit_metrics)
        rows.append([name, circuit.num_qubits, *cells, f"{seconds:.2g} / {qiskit_seconds:.2g}"])
    note = f"""Ours / Qiskit's, for `khk_cirq.route_circuit` at `{effort}` and `transpile` at level
        {QISKIT_LEVELS[effort]}, with `qubits_initially_zero=False`. Both are given U and CNOT
        gates. The cost is the CZ count plus {IDLE_COST} for each layer that a qubit idles, with
        every gate as late as possible. Our time includes the conversion from and to Cirq. A loss
        in gates, depth or cost is in bold."""
    header = ["", "qubits", "CZ", "depth", "cost", "seconds"]
    print_table(
        f"Wide circuits on willow_pink, `{effort}`",
        note,
        header,
        rows + summarize_ratios(ratios, 1),
    )


def compare_on_heavy_hex(circuits):
    """Print gate count, depth and fidelity loss of `circuits` on `FakeFez`, against Qiskit."""
    from qiskit_ibm_runtime.fake_provider import FakeFez

    target = FakeFez().target
    rows = []
    ratios = []
    for name, circuit in circuits.items():
        settings = {"optimization_level": 3, "seed_transpiler": 0, "qubits_initially_zero": False}
        results = (
            khk_qiskit.compile_circuit(circuit, target),
            qiskit.transpile(circuit, target=target, **settings),
        )
        metrics = []
        for result in results:
            estimates = estimate_metrics(result, target)
            fidelity = estimates["expected_fidelity"]
            log_loss = -np.log(fidelity) if fidelity else np.inf
            metrics.append([result.count_ops()["cz"], estimates["depth"], 100 * log_loss])
        ratios.append(np.divide(*metrics))
        rows.append([name, *map(format_comparison, *metrics)])
    note = """Ours / Qiskit's on the target of `FakeFez`, for `khk_qiskit.compile_circuit` at the
        default effort and `transpile` at level 3. The loss is -100 times the logarithm of the
        expected fidelity, by the target's errors and times with idling included. It is infinite
        for a circuit that uses a pair whose error is 1, and the mean leaves those out. Where Qiskit
        is better, the cell is in bold."""
    header = ["", "CZ", "depth", "loss"]
    print_table(
        "Wide circuits on a heavy-hex backend", note, header, rows + summarize_ratios(ratios, 0)
    )


def create_random_circuit(gate_count, max_distance):
    """Return random one-qubit gates, and CNOTs within `max_distance` on a ring of 50 qubits."""
    rng = np.random.default_rng(SEED)
    circuit = qiskit.QuantumCircuit(50)
    for _ in range(gate_count // 2):
        control = int(rng.integers(50))
        target = (control + int(rng.integers(1, max_distance + 1))) % 50
        circuit.u(*rng.uniform(0, 3, 3).tolist(), control)
        circuit.cx(control, target)
    return circuit


def measure_long_circuit(gate_count, max_distance):
    """Return the CZ counts, the seconds, and the kilobytes that our call adds for each gate."""
    load_kernels("fast")
    circuit = create_random_circuit(gate_count, max_distance)
    source = to_cirq_circuit(circuit)
    initial_gigabytes = get_peak_gigabytes()
    seconds, routed = time_call(khk_cirq.route_circuit, source, "willow_pink", effort="fast")
    kilobytes = 1e6 * (get_peak_gigabytes() - initial_gigabytes) / gate_count
    cz_count = sum(len(op.qubits) == 2 for op in routed.circuit.all_operations())
    del routed, source
    reference_seconds, reference = time_call(
        transpile_to_cz, circuit, WILLOW, QISKIT_LEVELS["fast"]
    )
    counts = format_comparison(cz_count, reference.count_ops()["cz"])
    return counts, seconds, seconds / reference_seconds, kilobytes


def compare_long_circuits():
    """Print gate count, time and memory for random circuits of up to a million gates."""
    cases = (100_000, 49), (100_000, 3), (1_000_000, 3)
    rows = [[*case, *run_in_new_process(measure_long_circuit, *case)] for case in cases]
    note = """`khk_cirq.route_circuit` at `fast`, and `transpile` at level 2, on willow_pink. Half
        of the gates are random one-qubit gates, and half are CNOTs between random qubits on a ring
        of 50, within the given distance. The last column is the growth of the peak memory of a new
        process, over the gates given. It includes the Cirq circuit that is returned."""
    header = ["gates", "distance", "CZ: ours / Qiskit", "seconds", "over Qiskit", "kB a gate"]
    print_table("Long circuits", note, header, rows)


def load_kernels(effort):
    """Compile one circuit with each compiler, so that no later time includes loading code."""
    circuit = unroll_circuit(synthesis.multiplier_cumulative_h18(3))
    with disable_interpreter():
        khk_cirq.route_circuit(to_cirq_circuit(circuit), "willow_pink", effort=effort)
    transpile_to_cz(circuit, WILLOW, QISKIT_LEVELS[effort])
    freeze_live_objects()


def load_qasm_circuit(path):
    """Return the OpenQASM 2 circuit at `path`, without barriers and final measurements."""
    circuit = qiskit.QuantumCircuit.from_qasm_file(path)
    circuit.remove_final_measurements()
    return qiskit.transpiler.passes.RemoveBarriers()(circuit)


def main(paths):
    """Print the tables for the OpenQASM 2 files in `paths`, or for the built-in circuits."""
    source_circuits = {
        Path(path).stem: load_qasm_circuit(path) for path in paths
    } or create_circuits()
    circuits = {name: unroll_circuit(circuit) for name, circuit in source_circuits.items()}
    for effort in QISKIT_LEVELS:
        load_kernels(effort)
        compare_on_willow(circuits, effort)
    if not paths:
        compare_on_heavy_hex(circuits)
        compare_long_circuits()


if __name__ == "__main__":
    main(sys.argv[1:])
