"""Replace `qml.MPSPrep`, and states too wide for the dense methods, by their staircases."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml

from khk_compile import FactorDAG, InputError, MatrixProductState
from khk_compile.api import MAX_STATE_QUBITS, isometry_to_dag, synthesize_on_qubits
from khk_pennylane.decomposition import call_cached, decompose_array, to_numpy
from khk_pennylane.drop_in_operators import KHKStatePrep
from khk_pennylane.gate_objects import replace_operations
from khk_pennylane.operations import (
    GateRecord,
    create_operations,
    name_operator_in_errors,
    to_gate_records,
)
from khk_pennylane.recognition import is_constant, is_state_preparation
from khk_pennylane.settings import (
    Settings,
    find_connecting_wires,
    get_coupled_pairs,
    list_named_wires,
    split_error_budget,
    to_options,
    to_wire_indices,
)

_ACCURACY_KEYS = ("atol", "min_fidelity", "gate_error")
_MAX_CACHED_ENTRIES = 2**18


def expand_compressed_states(
    tape: Any, settings: Settings, nonzero_wires: set[Hashable], has_layout_stage: bool
) -> tuple[Any, Settings]:
    """Return `tape` with each such state on unused wires as gates, and the remaining settings.

    If `has_layout_stage`, the gates are made for a line, which that stage then places.
    """
    is_loose = not set(_ACCURACY_KEYS).isdisjoint(settings)
    indices = []
    for index, op in enumerate(tape.operations):
        is_wide = is_loose and is_state_preparation(op) and len(op.wires) > MAX_STATE_QUBITS
        is_wide = is_wide and not isinstance(op, KHKStatePrep)  # it has its own options
        if (is_wide or isinstance(op, qml.MPSPrep)) and is_constant(op) and not op.batch_size:
            used_wires = nonzero_wires.union(*(other.wires for other in tape.operations[:index]))
            indices += [index] * used_wires.isdisjoint(op.wires)
    if not indices:
        return tape, settings
    # The states get half of the error budget, or all of it if no other gate could use any.
    is_shared = sum(len(op.wires) > 1 for op in tape.operations) > len(indices)
    state_settings = split_error_budget(settings, len(indices) * (1 + is_shared), 1)
    gates = []
    for index, op in enumerate(tape.operations):
        gates += (
            _decompose_state(op, state_settings, has_layout_stage) if index in indices else [op]
        )
    exact_settings = {key: value for key, value in settings.items() if key not in _ACCURACY_KEYS}
    keeps_accuracy = is_shared or "gate_error" in settings  # that also guides the placement
    remaining = split_error_budget(settings, 2, 1) if keeps_accuracy else exact_settings
    return replace_operations(tape, gates), remaining


def _decompose_state(op: Any, settings: Settings, is_placed_later: bool) -> list[Any]:
    """Return the gates for `op`, an `MPSPrep` or a state vector. Work wires are left idle."""
    wires = list(op.hyperparameters.get("input_wires", op.wires))
    if is_placed_later and get_coupled_pairs(settings) is not None:
        settings = _to_line_settings(settings, wires)
    if isinstance(op, qml.MPSPrep):
        with name_operator_in_errors(op.name):
            return create_operations(_decompose_tensors(op, wires, settings), list(op.wires))
    try:
        records = decompose_array(op.data[0], wires, settings, is_state=True, may_borrow=True)
    except InputError:  # it does not compress, so PennyLane's own decomposition applies
        return [op]
    return create_operations(records, wires)


def _decompose_tensors(op: Any, wires: list[Hashable], settings: Settings) -> list[GateRecord]:
    """Return the gates on `wires` for the `MPSPrep` `op`."""
    tensors = MatrixProductState(map(to_numpy, op.data)).tensors
    if len(tensors) != len(wires):
        raise InputError(
            f"wires must have one label for each of {len(tensors)} tensors, got {len(wires)}"
        )
    wires = find_connecting_wires(settings, wires, may_borrow=True)
    # PennyLane's canonicalisation normalises the state too.
    source = (
        tuple((t.tobytes(), t.shape) for t in tensors),
        op.hyperparameters["right_canonicalize"],
    )
    is_small = sum(tensor.size for tensor in tensors) <= _MAX_CACHED_ENTRIES
    dag = call_cached(_compile_tensors, source, to_wire_indices(settings, wires), is_small)
    return to_gate_records(dag, wires)


def _to_line_settings(settings: Settings, wires: list[Hashable]) -> Settings:
    """Return `settings` for a line of `wires`, with the typical gate and gate error."""
    typical = to_options(to_wire_indices(settings, list_named_wires(settings)))
    typical = typical.with_full_coupling()
    line = {**settings, "coupling": tuple(pairwise(wires))}
    return line | {
        name: getattr(typical, name)
        for name in ("gate", "gate_error")
        if isinstance(settings.get(name), Mapping)
    }


@lru_cache(maxsize=32)
def _compile_tensors(source: Any, settings: Any) -> FactorDAG:
    """Compile `source`: the bytes and the shape of each tensor, and whether to normalise."""
    tensors, normalize = source
    options = to_options(dict(settings))
    state = MatrixProductState(
        np.frombuffer(data, complex).reshape(shape) for data, shape in tensors
    )
    dag = isometry_to_dag(state, options.input_atol, normalize=bool(normalize))
    return synthesize_on_qubits(dag, range(dag.num_qubits), options, options.pipeline)
