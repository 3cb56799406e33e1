"""Gate counts and times for native gates other than CNOT, and fidelities on weber."""

import cirq
import numpy as np
from scipy.stats import unitary_group

import khk_compile as khk
from benchmarks.common import SEED, print_table, time_call
from examples import noisy_device
from tests.circuits import count_two_qubit_gates
from tests.oracles import build_line_coupling, compute_distance, sample_haar_unitary

BLOCK_COUNT = 1000
GATES = {
    "iswap": "iswap",
    "ecr": "ecr",
    "rzz": "rzz",
    "Mølmer-Sørensen": cirq.unitary(cirq.ms(np.pi / 4)),
    "FSim(π/2, π/9)": cirq.unitary(cirq.FSimGate(np.pi / 2, np.pi / 9)),
    "FSim(0.8, 0.13)": cirq.unitary(cirq.FSimGate(0.8, 0.13)),
    "a random gate": sample_haar_unitary(2, SEED),
    "CZ^0.5": cirq.unitary(cirq.CZ**0.5),
}


def measure_gate(gate, matrices):
    """Return the table cells for the native `gate`.

    They are the mean gate count and milliseconds over the two-qubit `matrices`, the gate counts of
    a random unitary on 3 and 4 qubits, and the larger error of those two.
    """
    blocks = khk.FactorDAG(2, [khk.Block((0, 1), u) for u in matrices])
    khk.synthesize(sample_haar_unitary(3, 0), gate)  # loads the kernels
    seconds, lowered = time_call(khk.passes.lower_pairs, blocks, khk.Options(gate=gate))
    cells = [lowered.two_qubit_count / len(matrices), 1e3 * seconds / len(matrices)]
    errors = []
    for n in (3, 4):
        dag = khk.synthesize(u := sample_haar_unitary(n, SEED + n), gate, build_line_coupling(n))
        cells.append(f"{dag.two_qubit_count} ({khk.lower_bound(n, gate)})")
        errors.append(compute_distance(dag.unitary(), u))
    return [*cells, f"{max(errors):.0e}"]


def main():
    matrices = unitary_group.rvs(4, size=BLOCK_COUNT, random_state=SEED)
    note = f"""Random input at the default effort. Two qubits: the mean over {BLOCK_COUNT} blocks,
        lowered together. Three and four qubits: on a line, with `lower_bound` in brackets, and the
        larger error of the two by `dag.unitary()`."""
    header = ["gate", "2 qubits", "ms a block", "3 qubits", "4 qubits", "error"]
    rows = [[name, *measure_gate(gate, matrices)] for name, gate in GATES.items()]
    print_table("Other gates", note, header, rows)

    rows = []
    inputs = {
        "random": sample_haar_unitary(4, SEED),
        "Ising evolution": noisy_device.compute_ising_evolution(4),
    }
    for title, u in inputs.items():
        circuits = noisy_device.synthesize_circuits(u)
        rows.append([title])
        for circuit, qubits, output_qubits in circuits.values():
            gate_count = count_two_qubit_gates(circuit)
            fidelity = noisy_device.simulate_fidelity(u, circuit, qubits, output_qubits)
            rows[-1].append(f"{fidelity:.2f} ({gate_count})")
    note = """The mean state fidelity of four qubits under weber's whole noise model, with the
        sqrt-iSWAP count in brackets. The circuits are those of `examples/noisy_device.py`."""
    print_table("Matrices under weber's noise model", note, ["", *circuits], rows)


if __name__ == "__main__":
    main()
