"""Choose among equivalent forms of a wide gate, such as its matrix and its decompositions."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from itertools import chain

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.driver.compilation import compile_source, matrix_to_dag
from khk_compile.driver.whole_circuits import compile_dag
from khk_compile.errors import InputError
from khk_compile.gates import NativeGate
from khk_compile.ir import Block, Controlled, Factor, FactorDAG, Opaque, PauliRotation
from khk_compile.passes import decompose_controlled
from khk_compile.synthesis.estimates import estimate_generic_count

_MAX_ALWAYS_COMPILED_QUBITS = 7  # a wider matrix is tried only against over 2^width gates
_MAX_MERGE_RATIO = 8  # merging is not expected to shorten a decomposition by a larger factor
_MAX_CACHE_ENTRIES = 4096
_gate_counts: dict[tuple[NativeGate, bytes], int] = {}  # by the native gate and a digest of factors


def select_decomposition(
    candidates: Iterable[Iterable[Factor]], options: Options = DEFAULT_OPTIONS
) -> int:
    """Return the index of the first candidate with the fewest estimated two-qubit gates.

    Gates on one pair are merged, and each wider `Block` is compiled by itself at the lowest effort.
    The counts are cached, so a recurring gate is compiled once in a process.

    Args:
        candidates: Equivalent sequences of factors. A gate's matrix is a sequence of one `Block`.
            A `PauliRotation` counts as a CNOT ladder. An `Opaque` counts as a generic unitary if it
            `needs_coupling`, and otherwise as no gate. A candidate is not read to its end once it
            is far longer than an earlier one.
        options: Only the native gate and the effort are used, not the coupling.

    Returns:
        The index into `candidates`.

    Raises:
        InputError: `candidates` is empty, or a factor is not unitary.

    >>> import numpy as np
    >>> cnot = np.eye(4)[[0, 1, 3, 2]]
    >>> three_gates = [Block((0, 1), cnot), Block((1, 2), cnot), Block((0, 1), cnot)]
    >>> two_gates = [Block((1, 2), cnot), Block((0, 2), cnot)]
    >>> select_decomposition([three_gates, two_gates])
    1
    """
    all_to_all = Options(gate=options.native_gate, effort=options.effort)
    counts: list[float] = []
    for candidate in candidates:
        counts.append(_estimate_gate_count(candidate, all_to_all, min(counts, default=math.inf)))
    if not counts:
        raise InputError("candidates must hold at least one sequence of factors, got none")
    return counts.index(min(counts))


def _estimate_gate_count(factors: Iterable[Factor], options: Options, best_count: float) -> float:
    """Estimate the two-qubit gate count of `factors`; infinity if it will exceed `best_count`."""
    narrow_factors: list[Factor] = []
    multi_qubit_count = 0
    count = 0
    for factor in chain.from_iterable(map(_open_controlled, factors)):
        width = len(factor.qubits)
        multi_qubit_count += width > 1
        if count >= best_count or multi_qubit_count > _MAX_MERGE_RATIO * best_count:
            return math.inf
        if isinstance(factor, PauliRotation):
            count += 2 * (width - 1) * options.native_gate.cnot_cost
        elif not factor.HAS_MATRIX:
            is_free = isinstance(factor, Opaque) and not factor.needs_coupling
            count += 0 if is_free else estimate_generic_count(width, options)
        elif width <= 2:
            narrow_factors.append(factor)
            continue
        elif width > _MAX_ALWAYS_COMPILED_QUBITS and best_count <= 2**width:
            return math.inf
        else:
            block = Block(tuple(range(width)), factor.unitary())
            count += min(
                _count_gates([block], options.native_gate), estimate_generic_count(width, options)
            )
        narrow_factors.append(Opaque(factor.qubits, 0))
    if any(factor.HAS_MATRIX and len(factor.qubits) == 2 for factor in narrow_factors):
        count += _count_gates(narrow_factors, options.native_gate)
    return count


def _open_controlled(factor: Factor) -> Sequence[Factor]:
    """Return the gates of a `Controlled` without ancillas, or else `factor` itself."""
    if not isinstance(factor, Controlled):
        return [factor]
    width = len(factor.qubits)
    gates = decompose_controlled(FactorDAG(width, [factor.with_qubits(range(width))])).factors
    return [gate.map_qubits(factor.qubits) for gate in gates]


def _count_gates(factors: Sequence[Factor], gate: NativeGate) -> int:
    """Return the cached `gate` count of one wide Block, or of narrow `factors` after merging."""
    digest = hashlib.blake2b()
    for factor in factors:
        digest.update(f"{factor.qubits}{factor.HAS_MATRIX}".encode())
        digest.update(factor.unitary().tobytes() if factor.HAS_MATRIX else b"")
    key = gate, digest.digest()
    if (count := _gate_counts.get(key)) is None:
        if factors[0].HAS_MATRIX and len(factors[0].qubits) > 2:
            source = matrix_to_dag(factors[0].unitary())
            circuit = compile_source(source, Options(gate=gate, effort="fast"))
        else:
            source = FactorDAG(1 + max(max(factor.qubits) for factor in factors), factors)
            circuit = compile_dag(source, Options(gate=gate, effort="fast", time_limit=0)).dag
        if len(_gate_counts) >= _MAX_CACHE_ENTRIES:
            _gate_counts.clear()
        count = _gate_counts[key] = circuit.two_qubit_count
    return count
