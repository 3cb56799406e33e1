"""With `from_zero`, save gates by compiling the first blocks as states or isometries."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.ir import Factor, FactorDAG
from khk_compile.ir.circuits import get_max_block_width
from khk_compile.ir.factors import make_block
from khk_compile.ir.gate_table import ONE_QUBIT
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, compute_max_entry, dagger
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.passes.optimize.block_rewrite import BlockRewrite
from khk_compile.passes.optimize.merge_pairs import merge_pairs
from khk_compile.synthesis.block_cache import get_block_cache, with_error_budget
from khk_compile.tolerances import ONE_QUBIT_ROUNDING

_MAX_UNCONDITIONAL_WIDTH = 3
_PARAMETERS_PER_GATE = 4


def prepare_first_blocks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Compile each block that has unentangled input qubits as an isometry, widest first.

    A qubit counts as unentangled while only one-qubit gates have acted on its initial state |0⟩.
    """
    for width in (max(8, get_max_block_width(dag)), 6, 4, 3, 2):
        if (prepared := _prepare_blocks(dag, options, width)) is not dag:
            dag = merge_pairs(prepared, options)
    return dag


def prepare_first_pairs(dag: FactorDAG, options: Options) -> FactorDAG:
    """Run `prepare_first_blocks` for two-qubit blocks alone, which adds no pair to route."""
    return _prepare_blocks(dag, options, 2)


def propagate_product_states(dag: FactorDAG) -> FactorDAG:
    """Replace the first gates that entangle nothing by one gate for the state of each qubit."""
    states = dict.fromkeys(dag.layout.initial, np.array([1, 0], dtype=complex))
    factors: list[Factor] = []

    def prepare_states(qubits: Iterable[int]) -> list[Factor]:
        return [make_block((q,), spinors.to_matrices(states.pop(q))) for q in qubits if q in states]

    for factor in dag.factors:
        qubits = factor.qubits
        if factor.HAS_MATRIX and len(qubits) <= 2 and states.keys() >= set(qubits):
            image = factor.unitary() @ reduce(np.outer, [states[q] for q in qubits]).ravel()
            if len(qubits) == 1:
                states[qubits[0]] = image
                continue
            amplitudes = image.reshape(2, 2)
            second = max(amplitudes, key=np.linalg.norm)
            second = second / np.linalg.norm(second)
            first = amplitudes @ second.conj()
            if compute_max_entry(amplitudes - np.outer(first, second)) <= ONE_QUBIT_ROUNDING:
                states.update(zip(qubits, (first / np.linalg.norm(first), second), strict=True))
                continue
        factors += [*prepare_states(qubits), factor]
    return TrustedRewrite(dag).replace_all([*factors, *prepare_states(list(states))]).finish()


def _prepare_blocks(dag: FactorDAG, options: Options, width: int) -> FactorDAG:
    """Compile as isometries the blocks of up to `width` qubits that have unentangled inputs."""
    blocks = BlockRewrite(dag, options, width)
    error_budget = compute_remaining_budget(dag, options)
    for block, first_gates in _find_first_blocks(blocks, dag.layout.initial).items():
        _prepare_block(blocks, block, first_gates, options, error_budget)
    return blocks.finish()


def _find_first_blocks(
    blocks: BlockRewrite, initial_qubits: Sequence[int]
) -> dict[int, dict[int, ComplexArray]]:
    """Return, by block and unentangled qubit, the product of the earlier gates on the qubit."""
    table = blocks.table
    rows = blocks.rows.repeat(table.widths[blocks.rows])
    wires = table.gather_qubits(blocks.rows)
    (stop_entries,) = np.nonzero(table.kinds[rows] != ONE_QUBIT)
    qubits, first_uses = np.unique(wires[stop_entries], return_index=True)
    first_stop_entries = np.zeros(wires.max(initial=0) + 1, dtype=int)
    first_stop_entries[qubits] = stop_entries[first_uses]
    (entries,) = np.nonzero(np.arange(len(wires)) <= first_stop_entries[wires])

    gates = dict.fromkeys(initial_qubits, np.eye(2, dtype=complex))
    first_blocks: dict[int, dict[int, ComplexArray]] = defaultdict(dict)
    for row, qubit in zip(rows[entries].tolist(), wires[entries].tolist(), strict=True):
        if qubit in gates and table.kinds[row] == ONE_QUBIT:
            gates[qubit] = table.gather_matrices(np.array([row]), size=2)[0] @ gates[qubit]
        elif qubit in gates and blocks.row_blocks[row] >= 0:
            first_blocks[int(blocks.row_blocks[row])][qubit] = gates[qubit]
    return first_blocks


def _prepare_block(
    blocks: BlockRewrite,
    block: int,
    first_gates: dict[int, ComplexArray],
    options: Options,
    error_budget: float,
) -> None:
    """Replace `block` by the circuit of its isometry, if that is shorter."""
    qubits = list(dict.fromkeys([*first_gates, *blocks.get_qubits(block).tolist()]))
    size = 2 ** len(qubits)
    column_count = size >> len(first_gates)
    cost = blocks.costs[block]
    parameter_count = 2 * size * column_count - column_count**2
    is_cheap_to_try = len(qubits) <= _MAX_UNCONDITIONAL_WIDTH and not options.is_expired
    if not (is_cheap_to_try or _PARAMETERS_PER_GATE * cost > parameter_count):
        return
    columns = np.eye(size, column_count, dtype=complex)
    for index, gate in enumerate(first_gates.values()):
        columns = apply_matrix(gate, [index], columns)
    columns = blocks.extract_circuit(block, qubits).apply(columns)
    circuit = get_block_cache(options).compile_block(
        columns, with_error_budget(options.restrict_to(qubits), 0.0)
    )
    is_within_budget = blocks.error + circuit.report.approximation <= error_budget
    if circuit.two_qubit_count < cost and is_within_budget:
        inverses = dagger(np.array(list(first_gates.values())))
        blocks.append_gates(np.full(len(inverses), block), np.c_[list(first_gates)], inverses)
        blocks.replace_by_circuit(block, circuit, qubits)
