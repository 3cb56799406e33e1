"""Rewrite a compiled Clifford circuit using only Clifford gates, as Stim requires.

A KAK decomposition leaves arbitrary rotations that cancel across the two-qubit gates. Up to
one-qubit gates at the end there are only 20 two-qubit Cliffords. Each run of gates on a pair is
replaced by a shortest circuit for one of them, and the one-qubit remainder joins the next run.
"""

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product

import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import Factor, FactorDAG, OneQubitGate, Opaque, Stack, TwoQubitGate
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, dagger, kron, permute_qubits
from khk_compile.linalg.tensors import factor_local_gates
from khk_compile.pauli.matrices import PAULI, PAULI_MATRICES
from khk_compile.tolerances import CLIFFORD_ANGLE, CLIFFORD_DISTANCE, NEGLIGIBLE

_CHUNK_SIZE = 64  # gates are read in chunks, as most circuits fail to be Clifford at the start
_PAULIS = {1: PAULI_MATRICES, 2: kron(PAULI_MATRICES[:, None], PAULI_MATRICES).reshape(16, 4, 4)}
# The 48 Clifford elements of SU(2): 1, 2 or 4 quaternion components of equal magnitude.
_CLIFFORD_SPINORS = np.array(
    [
        np.array(signs, dtype=float) / math.sqrt(count)
        for signs in product((0, 1, -1), repeat=4)
        if (count := np.count_nonzero(signs)) in (1, 2, 4)
    ]
).view(complex)
_AXIS_CYCLES = np.array([[2, 0], [1 + 1j, 1 + 1j], [1 - 1j, -1 - 1j]]) / 2  # X -> Y -> Z

type _Layer = tuple[int, int]  # an index into _AXIS_CYCLES for each qubit, before a native gate


def rewrite_cliffords(dag: FactorDAG, options: Options) -> FactorDAG:
    """Rewrite a lowered Clifford circuit in Clifford gates, with no more two-qubit gates.

    Args:
        dag: Native gates, and any `Opaque` factors.
        options: `atol` limits the error.

    Returns:
        `dag` itself unless each run of gates on a pair is a Clifford up to one-qubit gates, and the
        circuit between any two `Opaque` factors is a Clifford.

    >>> t_gate = OneQubitGate((0,), spinors.from_rotation("z", np.pi / 4))
    >>> rewrite_cliffords(FactorDAG(2, [t_gate, TwoQubitGate((0, 1), "cz"), t_gate]), Options())
    <FactorDAG: 2 qubits, 1 OneQubitGate, 1 cz>
    """
    if dag.parameters or options.fixed_layout or has_only_clifford_gates(dag):
        return dag
    rewriter = _CliffordRewriter(cmath.exp(1j * dag.phase))
    try:
        for factor in _iterate_factors(dag):
            rewriter.add_factor(factor)
        rewriter.flush_qubits(sorted({*rewriter.runs, *rewriter.pending}))
    except _NotCliffordError:
        return dag
    if rewriter.error and dag.report.approximation + rewriter.error > options.atol:
        return dag
    rewrite = TrustedRewrite(dag).replace_all(rewriter.factors).charge(rewriter.error)
    return rewrite.finish().with_phase(cmath.phase(rewriter.phase))


def has_only_clifford_gates(dag: FactorDAG) -> bool:
    """Return whether each factor is an `Opaque`, or a Clifford gate on one or two qubits."""
    return all(stack.kind is Opaque or is_clifford_stack(stack) for stack in dag.stacks)


def is_clifford_stack(stack: Stack) -> bool:
    """Return whether each factor of `stack` maps Pauli words to Pauli words, to rounding."""
    if not stack.kind.HAS_MATRIX or stack.width > 2:
        return False
    paulis = _PAULIS[stack.width]
    for start in range(0, len(stack), _CHUNK_SIZE):
        matrices = stack.select(slice(start, start + _CHUNK_SIZE)).matrices()[:, None]
        images = matrices @ paulis @ dagger(matrices)
        overlaps = np.tensordot(images, paulis, ([2, 3], [2, 1])).real / 2**stack.width
        if np.abs(overlaps - overlaps.round()).max() > CLIFFORD_ANGLE:
            return False
    return True


def _iterate_factors(dag: FactorDAG) -> Iterator[Factor]:
    """Yield `dag.factors`, without creating all of them first."""
    for start in range(0, len(dag), _CHUNK_SIZE):
        by_node: dict[int, Factor] = {}
        for stack in dag.stacks:
            chunk = stack.select(slice(*stack.nodes.searchsorted([start, start + _CHUNK_SIZE])))
            by_node.update(zip(chunk.nodes.tolist(), chunk.factors(), strict=True))
        yield from map(by_node.__getitem__, sorted(by_node))


class _NotCliffordError(Exception):
    """A part of the circuit is not a Clifford operation."""


def _find_coset(matrix: ComplexArray, inverses: ComplexArray) -> tuple[int, ComplexArray, float]:
    """Find the coset of the 4×4 `matrix`, given the `inverses` of the representatives.

    Returns:
        The index into `inverses`, the two remaining one-qubit gates, and the error.
    """
    gates, residuals = factor_local_gates(matrix @ inverses)
    errors = np.linalg.norm(residuals, axis=(1, 2))
    return int(errors.argmin()), gates[errors.argmin()], errors.min()


@lru_cache(maxsize=64)
def _build_coset_table(gate: TwoQubitGate) -> tuple[list[list[_Layer]], ComplexArray]:
    """Return a shortest circuit for each coset, by breadth-first search, and their inverses."""
    if not has_only_clifford_gates(FactorDAG(2, [gate])):
        raise _NotCliffordError
    cycles = spinors.to_matrices(_AXIS_CYCLES)
    steps = gate.unitary() @ kron(cycles[:, None], cycles)
    circuits: list[list[_Layer]] = [[]]
    inverses = [np.eye(4, dtype=complex)]
    for index, circuit in enumerate(circuits):
        for first, second in product(range(3), repeat=2):
            matrix = steps[first, second] @ dagger(inverses[index])
            if _find_coset(matrix, np.array(inverses))[2] > CLIFFORD_DISTANCE:
                circuits.append([*circuit, (first, second)])
                inverses.append(dagger(matrix))
    return circuits, np.array(inverses)


@dataclass
class _PairRun:
    """Consecutive gates on one pair. `gate` is the first two-qubit gate, which sets qubit order."""

    gate: TwoQubitGate
    matrix: ComplexArray
    gate_count: int = 0


@dataclass
class _CliffordRewriter:
    """The output so far, and for each qubit its open run and its pending one-qubit unitary."""

    phase: complex
    factors: list[Factor] = field(default_factory=list)
    runs: dict[int, _PairRun] = field(default_factory=dict)
    pending: dict[int, ComplexArray] = field(default_factory=dict)
    error: float = 0.0

    def add_factor(self, factor: Factor) -> None:
        """Accumulate a gate; for any other `factor`, flush its qubits and emit it."""
        if isinstance(factor, TwoQubitGate):
            self._add_gate(factor)
        elif isinstance(factor, OneQubitGate):
            (qubit,) = factor.qubits
            self.pending[qubit] = factor.unitary() @ self.pending.get(qubit, PAULI["I"])
        else:
            self.flush_qubits(factor.qubits)
            self.factors.append(factor)

    def flush_qubits(self, qubits: Iterable[int]) -> None:
        """Emit all gates on `qubits`."""
        for qubit in qubits:
            self._close_run(qubit)
            spinor, phase = spinors.from_matrices(self.pending.pop(qubit, PAULI["I"]))
            errors = np.linalg.norm(_CLIFFORD_SPINORS - spinor, axis=1)
            self._charge_error(errors.min())
            spinor = _CLIFFORD_SPINORS[errors.argmin()]
            self.phase *= complex(phase)
            if abs(spinor[0].real) == 1:
                self.phase *= spinor[0]
            else:
                self.factors.append(OneQubitGate((qubit,), spinor))

    def _add_gate(self, gate: TwoQubitGate) -> None:
        a, b = gate.qubits
        if (run := self.runs.get(a)) is None or run is not self.runs.get(b):
            self._close_run(a)
            self._close_run(b)
            run = self.runs[a] = self.runs[b] = _PairRun(gate, np.eye(4, dtype=complex))
        matrix = gate.unitary()
        if gate.qubits != run.gate.qubits:
            matrix = permute_qubits(matrix, [1, 0])
        run.matrix = matrix @ self._pop_pending_gates(run.gate.qubits) @ run.matrix
        run.gate_count += 1

    def _pop_pending_gates(self, qubits: tuple[int, ...]) -> ComplexArray:
        """Remove the pending gates of the two `qubits`, and return their Kronecker product."""
        return kron(*(self.pending.pop(qubit, PAULI["I"]) for qubit in qubits))

    def _close_run(self, qubit: int) -> None:
        """Emit a shortest Clifford circuit for the open run on `qubit`, if there is one."""
        if (run := self.runs.get(qubit)) is None:
            return
        qubits = run.gate.qubits
        del self.runs[qubits[0]], self.runs[qubits[1]]
        circuits, inverses = _build_coset_table(run.gate.with_qubits((0, 1)))
        index, gates, error = _find_coset(self._pop_pending_gates(qubits) @ run.matrix, inverses)
        self._charge_error(error if len(circuits[index]) <= run.gate_count else math.inf)
        for layer in circuits[index]:
            for target, cycle in zip(qubits, layer, strict=True):
                if cycle:
                    self.factors.append(OneQubitGate((target,), _AXIS_CYCLES[cycle]))
            self.factors.append(run.gate)
        self.pending.update(zip(qubits, gates, strict=True))

    def _charge_error(self, error: float) -> None:
        """Add `error` to the total; raise `_NotCliffordError` above `CLIFFORD_DISTANCE`."""
        if error > CLIFFORD_DISTANCE:
            raise _NotCliffordError
        self.error += error if error > NEGLIGIBLE else 0.0
