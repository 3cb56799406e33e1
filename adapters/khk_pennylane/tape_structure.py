"""Compile and cache the structure of a tape, so that a training step only binds its angles.

The compiler receives only the structure, so tapes with equal structures can share a circuit.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml

from khk_compile import FactorDAG
from khk_compile.api import CompiledCircuit, DagBuilder, compile_dag
from khk_compile.ir import Opaque, iterate_operations
from khk_pennylane.decomposition import call_cached
from khk_pennylane.gate_kinds import (
    ConstantMatrix,
    ModifiedKind,
    create_factors,
    name_variable_angles,
)
from khk_pennylane.settings import Settings, to_options
from khk_pennylane.tape_expansion import LeafOperation

_BASES = {qml.ops.MidMeasure: "Z", qml.Barrier: "I"}  # of an operator's Opaque
MAX_CACHED_TAPES = 32
_MAX_CACHED_BYTES = 2**22  # bytes of matrices in one tape, counting 64 for any other gate

# The qubits, kind and angles of each gate. A variable angle is given as the name of a parameter.
# A leaf that is not merged has an Opaque as its kind, whose label is the index of the leaf.
type TapeStructure = tuple[tuple[tuple[int, ...], Any, tuple[float | str, ...]], ...]


def read_structure(
    leaves: Sequence[LeafOperation], wires: Sequence[Hashable]
) -> tuple[TapeStructure, dict[str, Any]]:
    """Return the structure of `leaves` without global phases, and the value of each parameter."""
    qubit_indices = {wire: index for index, wire in enumerate(wires)}
    bit_indices: dict[Any, int] = {}
    entries = []
    values: dict[str, Any] = {}
    for label, (op, leaf_wires, condition, is_compiled, kind, angles) in enumerate(leaves):
        qubits = tuple([qubit_indices[wire] for wire in leaf_wires])
        if kind is None or condition is not None:
            if isinstance(op, qml.GlobalPhase):
                continue
            measurements = [op] * isinstance(op, qml.ops.MidMeasure)
            measurements += [] if condition is None else condition.measurements
            bits = tuple(bit_indices.setdefault(m, len(bit_indices)) for m in measurements)
            basis = _BASES.get(type(op), "") if condition is None else ""
            kind = Opaque(qubits, label, bits, is_compiled and len(qubits) > 1, basis=basis)
            angles = ()
        elif angles and (type(kind) is ModifiedKind or not isinstance(angles[0], float)):
            angles, named_values = name_variable_angles(angles, label)
            values |= named_values
        entries.append((qubits, kind, angles))
    return tuple(entries), values


def is_cacheable(structure: TapeStructure, settings: Settings) -> bool:
    """Return whether `structure` is small enough to cache, and has no custom pipeline."""
    byte_count = sum(_count_bytes(kind) for _, kind, _ in structure)
    return byte_count <= _MAX_CACHED_BYTES and "pipeline" not in settings


def compile_structure(
    structure: TapeStructure, num_qubits: int, settings: Settings, **keywords: Any
) -> tuple[CompiledCircuit, list[Any]]:
    """Return the result of `compile_dag` with `keywords`, and the list of its operations."""
    source = structure, num_qubits, tuple(keywords.items())
    return call_cached(_compile_structure, source, settings, is_cacheable(structure, settings))


def _count_bytes(kind: Any) -> int:
    if type(kind) is ModifiedKind:
        return sum(_count_bytes(inner) for _, inner, _ in kind.gates)
    return len(kind.entries) if type(kind) is ConstantMatrix else 64


@lru_cache(maxsize=MAX_CACHED_TAPES)
def _compile_structure(source: Any, settings: Any) -> tuple[CompiledCircuit, list[Any]]:
    structure, num_qubits, keywords = source
    options = to_options(dict(settings))
    compiled = compile_dag(
        build_dag(structure, num_qubits, options.input_atol), options, **dict(keywords)
    )
    return compiled, list(iterate_operations(compiled.dag))


def build_dag(structure: TapeStructure, num_qubits: int, input_atol: float) -> FactorDAG:
    """Return the DAG of `structure`, computing the constant matrices of each kind in one call."""

    def compute_matrices(kind: Any, angles: list[Any]) -> Any:
        if type(kind) is ConstantMatrix:
            return np.repeat([kind.to_unitary(input_atol)], len(angles), axis=0)
        return kind.compute_matrix(*np.array(angles).T)

    builder = DagBuilder()
    for qubits, kind, angles in structure:
        if type(kind) is ConstantMatrix or (
            isinstance(kind, type) and isinstance(angles[0], float)
        ):
            builder.add_block(kind, qubits, angles)
        else:
            builder.add_factors(
                [kind] if type(kind) is Opaque else create_factors(kind, angles, qubits)
            )
    return builder.build_dag(num_qubits, compute_matrices)
