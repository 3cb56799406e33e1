"""Fidelities of ten circuits under Google's noise models, for Cirq, Qiskit and khk-compile."""

import sys

import cirq
import cirq_google
import networkx as nx
import numpy as np
import qiskit
from qiskit import synthesis
from qiskit.circuit import library
from qiskit.transpiler import InstructionProperties, Target

import khk_cirq
from benchmarks.circuits import (
    build_hamiltonian,
    build_trotter_circuit,
    to_cirq_circuit,
    unroll_circuit,
)
from benchmarks.common import SEED, print_table
from benchmarks.devices import build_swap_test, build_w_state_circuit
from examples.noisy_device import build_noise_model
from khk_cirq.devices import get_target

GATESETS = {"willow_pink": cirq.CZTargetGateset(), "weber": cirq.SqrtIswapTargetGateset()}


def create_circuits():
    """Return the seeded benchmark circuits by name."""

    def prepend_product_state(circuit):
        preparation = library.real_amplitudes(circuit.num_qubits, reps=0)
        return preparation.compose(circuit)

    ghz = qiskit.QuantumCircuit(12)
    ghz.h(0)
    ghz.cx(range(11), range(1, 12))
    maxcut = build_hamiltonian(nx.random_regular_graph(3, 10, seed=SEED), ["ZZ"])
    heisenberg = build_hamiltonian(nx.cycle_graph(8), ["XX", "YY", "ZZ"])
    return {
        "GHZ state": ghz,
        "W state": build_w_state_circuit(10),
        "Fourier transform": prepend_product_state(synthesis.synth_qft_full(8)),
        "adder": prepend_product_state(synthesis.adder_ripple_c04(3)),
        "swap test": build_swap_test(4),
        "MaxCut": library.qaoa_ansatz(maxcut),
        "Ising lattice": build_trotter_circuit(
            build_hamiltonian(nx.grid_2d_graph(3, 3), ["ZZ"], "X"), 2
        ),
        "Heisenberg ring": prepend_product_state(build_trotter_circuit(heisenberg, 2)),
        "ring ansatz": library.efficient_su2(9, entanglement="circular", reps=2),
        "quantum volume": library.quantum_volume(8, 4, seed=SEED),
    }


def to_native_gates(circuit, device_name):
    """Convert `circuit` to the gateset of `device_name`, scheduled as late as possible."""
    compiled = cirq.optimize_for_target_gateset(circuit, gateset=GATESETS[device_name])
    return cirq.align_right(cirq.Circuit(op for op in compiled.all_operations() if op.qubits))


def compile_with_cirq(circuit, device_name):
    """Return the circuit that Cirq routes on `device_name`, and its output qubits."""
    graph = cirq_google.engine.create_device_from_processor_id(device_name).metadata.nx_graph
    routed, initial_map, swap_map = cirq.RouteCQC(graph).route_circuit(to_cirq_circuit(circuit))
    output_qubits = [swap_map[initial_map[q]] for q in cirq.LineQubit.range(circuit.num_qubits)]
    return to_native_gates(routed, device_name), output_qubits


def compile_with_qiskit(circuit, device_name, noise_properties):
    """Return the circuit that Qiskit routes with each pair's error rate, and its output qubits."""
    graph = get_target(device_name, None, noise=noise_properties).graph
    qubits, target = list(graph), Target(num_qubits=len(graph))
    cz_properties = {
        (qubits.index(a), qubits.index(b)): InstructionProperties(error=error)
        for a, b, error in graph.to_directed().edges(data="error")
    }
    rotation = library.UGate(*qiskit.circuit.ParameterVector("angle", 3))
    target.add_instruction(rotation, {(index,): None for index in range(len(qubits))})
    target.add_instruction(library.CZGate(), cz_properties)
    result = qiskit.transpile(circuit, target=target, optimization_level=3, seed_transpiler=0)
    output_qubits = [qubits[index] for index in result.layout.final_index_layout()]
    return to_native_gates(to_cirq_circuit(result, qubits), device_name), output_qubits


def compile_with_khk(circuit, device_name, **options):
    """Return the circuit of `route_circuit`, its output qubits and its expected fidelity."""
    routed = khk_cirq.route_circuit(to_cirq_circuit(circuit), device_name, **options)
    output_qubits = [routed.final_map[qubit] for qubit in cirq.LineQubit.range(circuit.num_qubits)]
    return routed.circuit, output_qubits, routed.expected_fidelity


def fuse_channels(noisy_circuit):
    """Yield (qubits, superoperator) for the channels of `noisy_circuit`.

    One-qubit channels are multiplied into the next two-qubit channel, so that few are applied to
    the state. A superoperator has two axes of size 4 for each qubit: all outputs, then all inputs.
    """
    pending_channels = {qubit: np.eye(4) for qubit in noisy_circuit.all_qubits()}
    for op in noisy_circuit.all_operations():
        channel = cirq.kraus_to_superoperator(cirq.kraus(op))
        if len(op.qubits) == 1:
            pending_channels[op.qubits[0]] = channel @ pending_channels[op.qubits[0]]
            continue
        reordered = channel.reshape([2] * 8).transpose(0, 2, 1, 3, 4, 6, 5, 7).reshape(16, 16)
        fused = reordered @ np.kron(*map(pending_channels.get, op.qubits))
        yield op.qubits, fused.reshape([4] * 4)
        pending_channels.update(dict.fromkeys(op.qubits, np.eye(4)))
    yield from (((qubit,), channel) for qubit, channel in pending_channels.items())


def simulate_fidelity(circuit, output_qubits, expected_state, noise_properties):
    """Return the fidelity of the noisy state on `output_qubits` with `expected_state`."""
    qubits = [*output_qubits, *sorted(circuit.all_qubits() - set(output_qubits))]
    state = np.zeros([4] * len(qubits), np.complex64)
    state.flat[0] = 1
    noisy_circuit = circuit.with_noise(build_noise_model(qubits, noise_properties))
    for channel_qubits, channel in fuse_channels(noisy_circuit):
        axes = [*map(qubits.index, channel_qubits)]
        input_axes = range(len(channel_qubits), 2 * len(channel_qubits))
        product = np.tensordot(channel.astype(np.complex64), state, (input_axes, axes))
        state = np.moveaxis(product, range(len(channel_qubits)), axes)
    for _ in qubits[len(output_qubits) :]:
        state = state[..., 0] + state[..., 3]  # the partial trace
    axis_order = [*range(0, 2 * len(output_qubits), 2), *range(1, 2 * len(output_qubits), 2)]
    density_matrix = state.reshape([2] * 2 * len(output_qubits)).transpose(axis_order)
    density_matrix = density_matrix.reshape(len(expected_state), -1)
    return float((expected_state.conj() @ density_matrix @ expected_state).real)


def main(circuit_names):
    """Print the tables for the circuits in `circuit_names`, or for all if it is empty."""
    circuits = {
        name: unroll_circuit(source)
        for name, source in create_circuits().items()
        if name in circuit_names or not circuit_names
    }
    for device_name in GATESETS:
        noise_properties = cirq_google.engine.load_device_noise_properties(device_name)
        rows = []
        for title, circuit in circuits.items():
            expected_state = qiskit.quantum_info.Statevector(circuit).reverse_qargs().data
            *default_result, _ = compile_with_khk(circuit, device_name)
            *noise_aware_result, expected_fidelity = compile_with_khk(
                circuit, device_name, noise=noise_properties, gate_error="noise"
            )
            results = (
                compile_with_cirq(circuit, device_name),
                compile_with_qiskit(circuit, device_name, noise_properties),
                default_result,
                noise_aware_result,
            )
            fidelities = [
                simulate_fidelity(*result, expected_state, noise_properties) for result in results
            ]
            best_peer_fidelity = max(fidelities[:2])
            cells = [f"{value:.3f}" for value in fidelities]
            cells[2:] = [
                f"**{cell}**" if float(cell) < best_peer_fidelity else cell for cell in cells[2:]
            ]
            rows.append([title, circuit.num_qubits, *cells, f"{expected_fidelity:.3f}"])
        note = f"""The fidelity of the output state, by its density matrix under the whole published
            noise model of {device_name}. Cirq runs `RouteCQC` and its gateset. Qiskit runs at
            level 3 and gets each pair's error; Cirq's gateset then translates its circuit. Both
            are scheduled as late as possible. Ours is `route_circuit`: by default, and with
            `noise=` and `gate_error="noise"`. The last column is the `expected_fidelity` of the
            latter, which is a mean over all input states. A loss is in bold."""
        header = ["", "qubits", "Cirq", "Qiskit", "ours", "ours, noise-aware", "expected"]
        print_table(f"Simulated fidelity on {device_name}", note, header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
