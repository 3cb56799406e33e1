"""The ratio of our time to that of Qiskit's `transpile`, for each framework and for OpenQASM.

Usage: python -m benchmarks.interfaces [DIRECTORY_OF_OPENQASM_2_FILES]
"""

import sys
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import networkx as nx
import numpy as np
import pennylane as qml
import qiskit
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit import qasm2, synthesis
from qiskit.circuit import library
from qiskit.transpiler import CouplingMap, Target

import khk_cirq
import khk_pennylane
import khk_qiskit
from benchmarks.circuits import WILLOW, build_hamiltonian, iterate_qiskit_gates, transpile_to_cz
from benchmarks.common import SEED, freeze_live_objects, print_table, time_call
from benchmarks.devices import QISKIT_LEVELS, build_swap_test, load_qasm_circuit
from khk_compile import cli

# The gates that every interface reads, by Qiskit's name. Any other gate is decomposed first.
PENNYLANE_GATES = {
    "h": qml.H,
    "x": qml.X,
    "s": qml.S,
    "t": qml.T,
    "rx": qml.RX,
    "ry": qml.RY,
    "rz": qml.RZ,
    "cx": qml.CNOT,
    "cz": qml.CZ,
    "swap": qml.SWAP,
    "ccx": qml.Toffoli,
    "cswap": qml.CSWAP,
}
TARGET = Target.from_configuration(
    ["u", "cz"], coupling_map=CouplingMap(list(WILLOW.to_directed().edges))
)


def create_circuits():
    """Return seeded circuits by name."""
    graph = nx.random_regular_graph(3, 24, seed=SEED)
    return {
        "ripple-carry adder": synthesis.adder_ripple_c04(12),
        "swap test": build_swap_test(12),
        "Fourier transform": synthesis.synth_qft_full(12),
        "quantum volume": library.quantum_volume(10, seed=SEED),
        "MaxCut": library.qaoa_ansatz(build_hamiltonian(graph, ["ZZ"]), reps=2),
    }


def to_common_gates(circuit):
    """Return `circuit` in `PENNYLANE_GATES`, with random values for its parameters."""
    values = np.random.default_rng(SEED).uniform(0.1, 3, circuit.num_parameters)
    return qiskit.transpile(
        circuit.assign_parameters(values),
        basis_gates=list(PENNYLANE_GATES),
        optimization_level=0,
        qubits_initially_zero=False,
    )


def run_command(source_path, effort):
    """Run the `compile` command on the OpenQASM file at `source_path`, in this process."""
    output_path = source_path.with_suffix(f".{effort}.qasm")
    arguments = ["compile", str(source_path), "--device", "willow_pink", "--effort", effort]
    with redirect_stdout(StringIO()):
        assert not cli.main([*arguments, "--output", str(output_path)])


def run_qiskit_on_file(source_path, level):
    """Read the OpenQASM file at `source_path`, transpile it at `level`, and write the result."""
    circuit = qiskit.QuantumCircuit.from_qasm_file(source_path)
    qasm2.dump(transpile_to_cz(circuit, WILLOW, level), source_path.with_suffix(f".{level}.qasm"))


def measure_times(circuit, effort):
    """Return the seconds of `transpile`, and our time over Qiskit's by interface."""
    qasm_text = qasm2.dumps(circuit)
    cirq_circuit = circuit_from_qasm(qasm_text)
    tape = qml.tape.QuantumScript(
        [
            PENNYLANE_GATES[op.name](*op.params, wires=wires)
            for op, wires in iterate_qiskit_gates(circuit)
        ],
        [qml.sample(wires=range(circuit.num_qubits))],
    )
    compilers = {
        "Cirq": partial(khk_cirq.route_circuit, cirq_circuit, "willow_pink"),
        "Qiskit": partial(khk_qiskit.compile_circuit, circuit, TARGET),
        "PennyLane": partial(khk_pennylane.compile_circuit, tape, "cz", coupling=WILLOW),
    }
    freeze_live_objects()
    qiskit_seconds = time_call(transpile_to_cz, circuit, WILLOW, QISKIT_LEVELS[effort])[0]
    ratios = {
        name: time_call(compile_circuit, effort=effort)[0] / qiskit_seconds
        for name, compile_circuit in compilers.items()
    }
    with TemporaryDirectory() as directory:
        source_path = Path(directory) / "circuit.qasm"
        source_path.write_text(qasm_text)
        qiskit_file_seconds = time_call(run_qiskit_on_file, source_path, QISKIT_LEVELS[effort])[0]
        ratios["OpenQASM"] = time_call(run_command, source_path, effort)[0] / qiskit_file_seconds
    return qiskit_seconds, ratios


def main(directory=None):
    """Print the table for the OpenQASM 2 files in `directory`, or for the built-in circuits."""
    if directory is None:
        sources = create_circuits()
    else:
        sources = {
            path.stem: load_qasm_circuit(path) for path in sorted(Path(directory).glob("*.qasm"))
        }
        if not sources:
            sys.exit(f"expected a directory with .qasm files, got {directory!r}")
    circuits = {name: to_common_gates(circuit) for name, circuit in sources.items()}
    rows = []
    for effort in QISKIT_LEVELS:
        measure_times(to_common_gates(build_swap_test(8)), effort)  # loads the kernels
        ratio_rows = []
        for name, circuit in circuits.items():
            seconds, ratios = measure_times(circuit, effort)
            ratio_rows.append(list(ratios.values()))
            rows.append([f"`{effort}`", name, circuit.num_qubits, seconds, *ratios.values()])
        means = map(geometric_mean, zip(*ratio_rows, strict=True))
        rows.append([f"`{effort}`", "geometric mean", "", "", *means])
    note = """Our time over that of Qiskit's `transpile` in one run, for CZ on the coupling of
        willow_pink: `fast` over level 2, and `balanced` over level 3. Each interface is given the
        same gates in its own form, and returns its own circuit. The calls are
        `khk_cirq.route_circuit`, the `compile_circuit` of `khk_qiskit` and `khk_pennylane`, and the
        command `compile`. For OpenQASM, both times include reading and writing the files, and
        neither includes starting the process."""
    header = ["effort", "circuit", "qubits", "seconds of `transpile`", *ratios]
    print_table("Time through each interface", note, header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
