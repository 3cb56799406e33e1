"""A reference simulator for circuits with measurements, which follows every outcome branch."""

from collections import defaultdict

import numpy as np
from qiskit.circuit import Clbit
from qiskit.quantum_info import Operator, Statevector, random_statevector

PROJECTORS = [np.diag([1, 0]), np.diag([0, 1])]
RESET_OPERATORS = [np.array([[1, 0], [0, 0]]), np.array([[0, 1], [0, 0]])]
MIN_PROBABILITY = 1e-24


def simulate_outcomes(circuit, input_qubits, output_qubits):
    """Return the unnormalized density matrix on `output_qubits` for each value of the bits.

    The initial state is a fixed random state on `input_qubits`, and |0> on the other qubits.
    """
    n = len(input_qubits)
    width = circuit.num_qubits
    preparation = np.outer(random_statevector(2**n, seed=0).data, np.eye(2**n)[0])
    state = Statevector.from_int(0, 2**width).evolve(Operator(preparation), input_qubits)
    all_wires = list(range(width)), list(range(circuit.num_clbits))
    densities = defaultdict(int)
    for bits, vector in simulate_branches(
        circuit, *all_wires, [((0,) * circuit.num_clbits, state)]
    ):
        other_qubits = [qubit for qubit in range(width) if qubit not in output_qubits]
        axes = [width - 1 - qubit for qubit in [*output_qubits, *other_qubits]]
        amplitudes = vector.data.reshape((2,) * width).transpose(axes).reshape(2**n, -1)
        densities[bits] += amplitudes @ amplitudes.conj().T
    return densities


def simulate_branches(circuit, qubits, clbits, branches):
    """Apply `circuit` to `branches`, which are pairs of bit values and unnormalized states.

    `qubits` and `clbits` map the wires of `circuit` to those of the outermost circuit.
    """
    for instruction in circuit.data:
        operation = instruction.operation
        operand_qubits = [qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
        operand_clbits = [clbits[circuit.find_bit(bit).index] for bit in instruction.clbits]
        if operation.name in ("measure", "reset"):
            branches = [
                (
                    tuple(value if [k] == operand_clbits else bit for k, bit in enumerate(bits)),
                    new_state,
                )
                for bits, state in branches
                for value, kraus in enumerate(PROJECTORS if operand_clbits else RESET_OPERATORS)
                if (new_state := state.evolve(Operator(kraus), operand_qubits)).trace()
                > MIN_PROBABILITY
            ]
        elif operation.name in ("if_else", "while_loop"):
            target, value = operation.condition
            condition_bits = [target] if isinstance(target, Clbit) else list(target)
            condition_indices = [clbits[circuit.find_bit(bit).index] for bit in condition_bits]
            branches = simulate_control_flow(
                operation, condition_indices, int(value), operand_qubits, operand_clbits, branches
            )
        elif operation.name not in ("barrier", "delay"):
            matrix = Operator(operation)
            branches = [(bits, state.evolve(matrix, operand_qubits)) for bits, state in branches]
    return branches


def simulate_control_flow(operation, condition_indices, value, qubits, clbits, branches):
    """Apply an if or a while `operation`, which compares `condition_indices` with `value`."""
    branches_by_condition = {True: [], False: []}
    for bits, state in branches:
        branches_by_condition[
            sum(bits[index] << k for k, index in enumerate(condition_indices)) == value
        ].append((bits, state))
    true_branches = simulate_branches(
        operation.blocks[0], qubits, clbits, branches_by_condition[True]
    )
    if operation.name == "while_loop" and true_branches:
        true_branches = simulate_control_flow(
            operation, condition_indices, value, qubits, clbits, true_branches
        )
    for else_block in operation.blocks[1:]:
        branches_by_condition[False] = simulate_branches(
            else_block, qubits, clbits, branches_by_condition[False]
        )
    return true_branches + branches_by_condition[False]


def compute_outcome_error(source, compiled, summary):
    """Return the largest density matrix error over all outcomes, using the maps in `summary`."""
    identity_map = list(range(source.num_qubits))
    maps = [list(summary[name].values()) for name in ("initial_map", "final_map")]
    expected, actual = (
        simulate_outcomes(source, identity_map, identity_map),
        simulate_outcomes(compiled, *maps),
    )
    return max(np.abs(expected[bits] - actual[bits]).max() for bits in {*expected, *actual})
