"""Rewrite a circuit as a flat list of operations, each one factor under its controls.

Only the middle of A B A† gets the controls of a body. The controls of a matrix, as in a CNOT,
join the outer ones.
"""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from khk_compile.gates.cz import CX
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Block, Controlled, Evolution, Factor, PauliRotation
from khk_compile.ir.circuits import invert_factors
from khk_compile.ir.factors import make_block
from khk_compile.ir.pauli_rotation import is_global_phase, make_phase, make_rotation
from khk_compile.linalg.arrays import ComplexArray, count_qubits, dagger
from khk_compile.linalg.tensors import factor_local_gates
from khk_compile.pauli.matrices import PAULI, compute_pauli_coefficients
from khk_compile.pauli.words import compute_anticommutation, decode_word, indices_to_words
from khk_compile.synthesis.controlled.primitives import Control
from khk_compile.tolerances import COMMUTING_ENTRY, KEY_DECIMALS

type Controls = tuple[Control, ...]
# Returns the factors of an evolution under the controls, each with the controls that it needs.
type EvolutionExpander = Callable[[Evolution, Controls], Iterable[tuple[Factor, Controls]]]


class Operation(NamedTuple):
    """A factor under controls. With controls, it is a `Block` or a `PauliRotation`.

    Attributes:
        controls: The outermost are first.
        factor: On other qubits than the controls.
        clean: Qubits that are known to be in |0⟩ before the operation.
        reserved: Qubits that must not be borrowed.
    """

    controls: Controls
    factor: Factor
    clean: frozenset[int] = frozenset()
    reserved: frozenset[int] = frozenset()

    @property
    def targets(self) -> tuple[int, ...]:
        """The qubits that the factor acts on."""
        return () if is_global_phase(self.factor) else self.factor.qubits

    @property
    def qubits(self) -> tuple[int, ...]:
        """The controls and the targets."""
        return *(qubit for qubit, _ in self.controls), *self.targets

    @property
    def is_flip(self) -> bool:
        """Whether the factor is X."""
        factor = self.factor
        is_one_qubit = type(factor) is Block and len(factor.qubits) == 1
        return is_one_qubit and _is_equal(factor.unitary(), PAULI["X"])


def list_operations(factors: Iterable[Factor], expand: EvolutionExpander) -> list[Operation]:
    """Return the operations of `factors`. An X before a control changes the control's value."""
    operations: list[Operation] = []
    flipped_qubits: set[int] = set()

    def flush_flips(qubits: Iterable[int]) -> None:
        for qubit in sorted(flipped_qubits.intersection(qubits)):
            flipped_qubits.remove(qubit)
            operations.append(Operation((), make_block((qubit,), PAULI["X"])))

    for factor in factors:
        clean = frozenset(factor.clean_ancillas if isinstance(factor, Controlled) else ())
        for operation in _flatten_factor(factor, (), expand):
            if operation.is_flip and not operation.controls:
                flipped_qubits.symmetric_difference_update(operation.targets)
                continue
            flush_flips([*clean, *(() if operation.is_flip else operation.targets)])
            controls = tuple((q, value ^ (q in flipped_qubits)) for q, value in operation.controls)
            operations.append(Operation(controls, operation.factor, clean))
    flush_flips(list(flipped_qubits))
    return operations


def _flatten_factor(
    factor: Factor, controls: Controls, expand: EvolutionExpander
) -> Iterator[Operation]:
    """Yield the operations of `factor` under `controls`."""
    if isinstance(factor, Controlled):
        controls += tuple(zip(factor.controls, factor.control_values, strict=True))
        yield from _flatten_body(factor.body, controls, expand)
    elif isinstance(factor, Evolution) and controls:
        for part, part_controls in expand(factor, controls):
            yield from _flatten_factor(part, part_controls, expand)
    elif factor.HAS_MATRIX and (controls or len(factor.qubits) <= 3):
        yield from _flatten_matrix(factor, controls)
    else:
        yield Operation(controls, factor)


def _flatten_body(
    body: Sequence[Factor], controls: Controls, expand: EvolutionExpander
) -> Iterator[Operation]:
    """Yield the operations of `body` under `controls`, with its one-qubit gates merged."""
    uncontrolled = _find_inverse_pairs(body) if len(body) > 1 else set()
    pending: dict[int, ComplexArray] = {}

    def flush_gates(qubits: Iterable[int]) -> Iterator[Operation]:
        for qubit in qubits:
            if qubit in pending:
                yield Operation(controls, make_block((qubit,), pending.pop(qubit)))

    for index, factor in enumerate(body):
        is_numeric = factor.HAS_MATRIX or (isinstance(factor, PauliRotation) and not factor.slopes)
        if index in uncontrolled or len(factor.qubits) > 1 or not is_numeric:
            yield from flush_gates(factor.qubits)
            yield from _flatten_factor(factor, () if index in uncontrolled else controls, expand)
        elif is_global_phase(factor):
            yield Operation(controls, factor)
        else:
            (qubit,) = factor.qubits
            pending[qubit] = factor.unitary() @ pending.get(qubit, PAULI["I"])
    yield from flush_gates(list(pending))


def _find_inverse_pairs(body: Sequence[Factor]) -> set[int]:
    """Return the indices of pairs of inverse factors, which cancel if all others are removed.

    The pairs on each qubit are nested like brackets. Multi-qubit factors are matched first.
    """
    indices = [k for k, f in enumerate(body) if not (is_global_phase(f) or _has_evolution(f))]
    wide_pairs = _match_brackets(body, [k for k in indices if len(body[k].qubits) > 1], {})
    wide_indices = {*wide_pairs, *wide_pairs.values()}
    indices = [k for k in indices if len(body[k].qubits) == 1 or k in wide_indices]
    pairs = _match_brackets(body, indices, wide_pairs)
    return {*pairs, *pairs.values()}


def _match_brackets(
    body: Sequence[Factor], indices: Sequence[int], fixed_pairs: dict[int, int]
) -> dict[int, int]:
    """Map each closing index among `indices` to the opening one. None crosses `fixed_pairs`."""
    pairs: dict[int, int] = {}
    fixed_starts = set(fixed_pairs.values())
    open_indices: set[int] = set()
    indices_by_key: dict[Hashable, list[int]] = defaultdict(list)
    indices_by_qubit: dict[int, list[int]] = defaultdict(list)
    for index in indices:
        factor = body[index]
        partner = fixed_pairs.get(index)
        if partner is None and index not in fixed_starts:
            (inverse,) = invert_factors([factor])
            candidates = indices_by_key[_make_key(inverse)]
            while candidates and candidates[-1] not in open_indices:
                candidates.pop()
            if candidates and _is_same_factor(body[candidates[-1]], inverse):
                stack = indices_by_qubit[factor.qubits[0]]
                is_nested = fixed_starts.isdisjoint(stack[bisect(stack, candidates[-1]) :])
                partner = candidates[-1] if is_nested else None
        if partner is None:
            open_indices.add(index)
            indices_by_key[_make_key(factor)].append(index)
        else:
            pairs[index] = partner
        for stack in (indices_by_qubit[qubit] for qubit in factor.qubits):
            stack.append(index)
            while partner is not None and stack and stack[-1] >= partner:
                open_indices.discard(stack.pop())
    return pairs


def _has_evolution(factor: Factor) -> bool:
    if isinstance(factor, Controlled):
        return any(map(_has_evolution, factor.local_body))
    return isinstance(factor, Evolution)


def _make_key(factor: Factor) -> Hashable:
    if not factor.HAS_MATRIX:
        return factor
    return factor.qubits, (factor.unitary().round(KEY_DECIMALS) + 0j).tobytes()


def _is_same_factor(first: Factor, second: Factor) -> bool:
    return _is_equal(first.unitary(), second.unitary()) if first.HAS_MATRIX else first == second


def _is_equal(first: ComplexArray, second: ComplexArray) -> bool:
    return bool(np.abs(first - second).max() <= COMMUTING_ENTRY)


def _flatten_matrix(factor: Factor, controls: Controls) -> Iterator[Operation]:
    """Yield the operations of a `factor` that has a matrix.

    Without `controls`, only a CNOT or a Toffoli gate is rewritten.
    """
    matrix = np.asarray(factor.unitary(), dtype=complex)
    analyze = _analyze_matrix if len(matrix) <= 8 else _analyze_matrix.__wrapped__
    parts = analyze(matrix.tobytes(), bool(controls))
    if parts is None:
        yield Operation((), factor)
    for part, part_controls, is_controlled in parts or ():
        inner_controls = tuple((factor.qubits[index], value) for index, value in part_controls)
        outer_controls = controls if is_controlled else ()
        yield Operation(outer_controls + inner_controls, part.map_qubits(factor.qubits))


@lru_cache(maxsize=1024)
def _analyze_matrix(
    entries: bytes, is_controlled: bool
) -> list[tuple[Factor, Controls, bool]] | None:
    """Return factors for a matrix, each with its own controls and whether it needs outer ones.

    Without `is_controlled`, return None unless the matrix is an X under any number of controls.
    """
    flat = np.frombuffer(entries, dtype=complex)
    matrix = flat.reshape(math.isqrt(len(flat)), -1)
    qubits = list(range(count_qubits(matrix)))
    controls: Controls = ()
    for qubit in list(qubits):
        bits = np.arange(len(matrix)) >> (len(qubits) - 1 - qubits.index(qubit)) & 1
        for value in (1, 0)[: 2 * (len(qubits) > 1)]:
            if _is_equal(matrix[bits != value], np.eye(len(matrix))[bits != value]):
                matrix = matrix[np.ix_(bits == value, bits == value)]
                controls += ((qubit, value),)
                qubits.remove(qubit)
                break
    block = make_block(tuple(qubits), matrix)
    if not is_controlled:
        return [(block, controls, True)] if Operation((), block).is_flip else None
    if len(qubits) == 2 and _is_equal(matrix, SWAP):
        cnot = make_block((qubits[1], qubits[0]), CX.matrix), (), False
        flip = make_block((qubits[1],), PAULI["X"]), (*controls, (qubits[0], 1)), True
        return [cnot, flip, cnot]
    parts = _split_matrix(matrix) if len(qubits) > 1 else None
    return (
        [(p.map_qubits(qubits), controls, True) for p in parts]
        if parts
        else [(block, controls, True)]
    )


def _split_matrix(matrix: ComplexArray) -> list[Factor] | None:
    """Return `matrix` as one-qubit gates or, on two qubits, as commuting rotations; or None."""
    (gates,), residual = factor_local_gates(matrix[None])
    if np.abs(residual).max() <= COMMUTING_ENTRY:
        return [make_block((qubit,), gate) for qubit, gate in enumerate(gates)]
    if len(matrix) > 4:
        return None
    triangular, basis = schur(matrix, output="complex")
    generator = basis * np.angle(triangular.diagonal()) @ dagger(basis)
    coefficients = compute_pauli_coefficients(generator).real.ravel()
    indices = 1 + np.flatnonzero(np.abs(coefficients[1:]) > COMMUTING_ENTRY)
    if compute_anticommutation(words := indices_to_words(indices, 2)).any():
        return None
    rotations = [
        make_rotation((0, 1), decode_word(word), -2 * float(coefficient))
        for word, coefficient in zip(words, coefficients[indices], strict=True)
    ]
    return [make_phase(float(coefficients[0])), *rotations]
