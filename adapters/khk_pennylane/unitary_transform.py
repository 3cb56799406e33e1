"""`compile_unitaries`, the transform that decomposes each matrix and state in a circuit."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, Unpack

import pennylane as qml

from khk_compile import InputError, Options
from khk_compile.api import MAX_QUBITS
from khk_pennylane.decomposition import convert_to_native, decompose_array
from khk_pennylane.diagonals import build_diagonal_gates, is_trainable_diagonal
from khk_pennylane.drop_in_operators import CompiledOperator, KHKStatePrep
from khk_pennylane.evolution import as_evolution, decompose_evolution
from khk_pennylane.gate_objects import replace_operations
from khk_pennylane.nesting import require_bounded_power
from khk_pennylane.operations import (
    GateRecord,
    create_operations,
    name_operator_in_errors,
    to_gate_records,
)
from khk_pennylane.operator_decompositions import decompose_operator
from khk_pennylane.placement import DeviceWires, preserve_wire_order
from khk_pennylane.recognition import (
    compute_operator_matrix,
    has_constant_matrix,
    is_constant_state,
    is_matrix,
    is_state_preparation,
    may_contain_matrix,
    unwrap_operator,
)
from khk_pennylane.settings import (
    ERROR_LIMITS,
    Settings,
    couple_to_hub,
    find_connecting_wires,
    split_error_budget,
    to_wire_indices,
)
from khk_pennylane.tape_expansion import LeafOperation, create_leaf, expand_tape
from khk_pennylane.tape_structure import compile_structure, read_structure
from khk_pennylane.transform_wrapper import TransformKeywords, create_transform, run_transform

_MAX_OPTIMIZED_DIAGONAL_WIRES = 6  # each CNOT of a wider one is translated and routed separately


@create_transform
def compile_unitaries(
    tape: Any,
    gate: Any = None,
    *,
    device_wires: Sequence[Hashable] | None = None,
    **options: Unpack[TransformKeywords],
) -> Any:
    """Decompose every operator that is given by a matrix or a state, and keep the other gates.

    Those are `QubitUnitary`, `ControlledQubitUnitary`, `DiagonalQubitUnitary`, `BlockEncode`,
    `SpecialUnitary` and `KHKUnitary`, with their adjoints, powers and controlled forms, also inside
    a condition or a template; `KHKStatePrep`; and a constant `StatePrep`, `AmplitudeEmbedding`,
    `MottonenStatePreparation` or `MultiplexerStatePreparation` on wires that are not used before.
    So are `KHKEvolution`, and `qml.evolve` and `qml.exp` of a Pauli sum.

    Args:
        tape: A tape, a QNode, a quantum function or a device.
        gate: As in `KHKUnitary`.
        device_wires: The wires of the coupling that exist. A QNode or a device supplies these.
        **options: As in `KHKUnitary`, and they override an operator's own. `atol` and `time_limit`
            apply to the entire tape. Wires that `coupling` does not connect are routed through
            other wires, whose states are restored.

    Returns:
        The transformed object, or for a tape the new tapes and a postprocessing function.

    Raises:
        InputError: An option, a matrix or a state is invalid.

    >>> tape = qml.tape.QuantumScript([qml.DiagonalQubitUnitary([1, 1, 1, -1], wires=[0, 1])])
    >>> (compiled,), _ = compile_unitaries(tape, gate="cz")
    >>> compiled.operations
    [CZ(wires=[0, 1])]
    """
    keywords = {"gate": gate, **options}
    return run_transform(_compile_matrices, tape, device_wires, keywords, has_layout_stage=False)


def _compile_matrices(
    tape: Any, settings: Settings, device_wires: DeviceWires, nonzero_wires: set[Hashable]
) -> Any:
    """Return `tape` with each matrix, state and evolution replaced by its gates."""
    used_wires = set(nonzero_wires)
    leaves = []
    for op in tape.operations:
        # On wires not in |0⟩, the result depends on PennyLane's own circuit, so keep that.
        is_from_zero = is_constant_state(op) and used_wires.isdisjoint(op.wires)
        leaves += [create_leaf(op, None, True)] if is_from_zero else _split_operator(op, None)
        used_wires.update(op.wires)
    leaf_count = sum(leaf.is_compiled for leaf in leaves)
    gates = [
        gate if condition is None else qml.ops.Conditional(condition, gate)
        for op, _, condition, is_compiled, *_ in leaves
        for gate in (
            _compile_with_merged_settings(op, settings, leaf_count) if is_compiled else [op]
        )
    ]
    return replace_operations(tape, preserve_wire_order(tape, gates, device_wires))


def _split_operator(op: Any, condition: Any) -> list[LeafOperation]:
    """Return the leaves of `op`, which is decomposed only as far as it contains matrices."""
    leaves = []
    if isinstance(op, qml.ops.Conditional):
        combined = op.meas_val if condition is None else condition & op.meas_val
        leaves = _split_operator(op.base, combined)
    elif (
        is_matrix(op)
        or isinstance(op, KHKStatePrep)
        or is_trainable_diagonal(op)
        or as_evolution(op) is not None
    ):
        leaves = [create_leaf(op, condition, True)]
    elif may_contain_matrix(op):
        require_bounded_power(op)
        gates = None
        with suppress(InputError, qml.exceptions.DecompositionUndefinedError):
            gates = decompose_operator(op)
        leaves = [leaf for gate in gates or () for leaf in _split_operator(gate, condition)]
    return (
        leaves if any(part.is_compiled for part in leaves) else [create_leaf(op, condition, False)]
    )


def _compile_with_merged_settings(op: Any, settings: Settings, leaf_count: int) -> list[Any]:
    """Return the gates of `op`, one of `leaf_count` operators. `settings` override its own."""
    base = unwrap_operator(op)
    op_settings = base.hyperparameters if isinstance(base, CompiledOperator) else {}
    if has_limit := not ERROR_LIMITS.isdisjoint(settings):
        op_settings = {name: op_settings[name] for name in op_settings.keys() - ERROR_LIMITS}
    merged = {**couple_to_hub(op_settings, op.wires, base.wires[0]), **settings}
    part_count = leaf_count if has_limit or ERROR_LIMITS.isdisjoint(op_settings) else 1
    try:
        return compile_operator(op, split_error_budget(merged, part_count, len(op.wires)))
    except InputError:  # keep a small trainable evolution, which a simulator can differentiate
        if has_constant_matrix(op) or not isinstance(op, qml.ops.Exp) or len(op.wires) > MAX_QUBITS:
            raise
        return [op]


def compile_operator(op: Any, settings: Settings) -> list[Any]:
    """Return the gates of `op`, a matrix, a state or an evolution. Idle wires get no gates."""
    wires = list(op.wires)
    with name_operator_in_errors(op.name):
        if (evolution := as_evolution(op)) is not None:
            records = decompose_evolution(*evolution, wires, settings)
        elif is_trainable_diagonal(op):
            records = _compile_diagonal(op, settings)
        else:
            array = op.data[0] if is_state_preparation(op) else compute_operator_matrix(op)
            records = decompose_array(
                array, wires, settings, is_state_preparation(op), may_borrow=True
            )
    return create_operations(records, wires, use_all_wires=False)


def _compile_diagonal(op: Any, settings: Settings) -> list[GateRecord]:
    """Return the native gates of the trainable diagonal `op`, routed on the coupling."""
    wires = find_connecting_wires(settings, list(op.wires), may_borrow=True)
    phase, *gates = build_diagonal_gates(op, settings.get("input_atol", Options.input_atol))
    if len(op.wires) > _MAX_OPTIMIZED_DIAGONAL_WIRES:
        return convert_to_native([phase, *gates], settings, wires)
    structure, values = read_structure(
        expand_tape(qml.tape.QuantumScript(gates), set(), False), wires
    )
    compiled, _ = compile_structure(structure, len(wires), to_wire_indices(settings, wires))
    return [
        *convert_to_native([phase], settings, wires),
        *to_gate_records(compiled.dag, wires, values),
    ]
