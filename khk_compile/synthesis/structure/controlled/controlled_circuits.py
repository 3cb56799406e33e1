"""Controlled versions of short circuits, built gate by gate.

For a gate V D V†, only the diagonal D needs the controls. All one-qubit gates are first commuted to
the end, so that only one per qubit must be controlled.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from khk_compile.cartan.spectral import diagonalise_unitaries
from khk_compile.gates import NativeGate
from khk_compile.gates.gate_matrices import HADAMARD
from khk_compile.ir import Factor
from khk_compile.ir.factors import make_block
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    ComplexArray,
    RealArray,
    apply_walsh_transform,
    count_qubits,
    dagger,
)
from khk_compile.linalg.kak import compute_kak
from khk_compile.pauli.matrices import PAULI
from khk_compile.synthesis.structure.controlled.controls import build_block_diagonal
from khk_compile.synthesis.structure.diagonal.subcubes import plan_controlled_phases, plan_diagonal
from khk_compile.synthesis.structure.monomials import unpack_bits
from khk_compile.synthesis.structure.plans import (
    PhasePolynomial,
    Plan,
    Subplan,
    build_local_subplans,
    compose_plans,
)
from khk_compile.synthesis.structure.probes import ProbeResponse
from khk_compile.synthesis.structure.recogniser import UnitaryProblem

_MIN_TARGETS = 3
# Conjugation by this gate maps XX, YY and ZZ to ZI, -ZZ and IZ.
_FROM_BELL = np.kron(HADAMARD, np.eye(2)) @ NativeGate.of("cx").matrix
_BELL_SIGNS = np.array([[1, 1, -1, -1], [-1, 1, 1, -1], [1, -1, 1, -1]])


class _ControlledCircuitBuilder:
    """Builds a controlled circuit step by step, deferring one-qubit gates and the global phase."""

    def __init__(self, num_controls: int, problem: UnitaryProblem) -> None:
        self._controls = list(range(num_controls))
        self._problem = problem
        targets = range(num_controls, problem.num_qubits)
        self._deferred_gates = {qubit: np.eye(2, dtype=complex) for qubit in targets}
        self._phase = 0.0
        self.subplans: list[Subplan] = []

    def add_step(self, step: Factor) -> None:
        """Append the controlled version of `step`."""
        qubits = step.qubits
        deferred = self._deferred_gates
        if isinstance(step, PhasePolynomial):
            angles = self._stack_by_control(apply_walsh_transform(step.values), 0)
            inner = plan_diagonal(np.exp(1j * angles).ravel(), self._problem.costs)
            self._append_conjugated([(inner, [*self._controls, *qubits])], qubits)
        elif len(qubits) == 1:
            deferred[qubits[0]] = step.values @ deferred[qubits[0]]
        elif len(qubits) == 2:
            self._add_two_qubit_step(step)
        else:
            matrix = build_block_diagonal(
                self._stack_by_control(step.values, np.eye(len(step.values)))
            )
            inner = self._problem.plan(matrix)
            self._append_conjugated([(inner, [*self._controls, *qubits])], qubits)

    def flush_deferred(self) -> None:
        """Append the controlled versions of the deferred one-qubit gates and of the phase."""
        for qubit, gate in self._deferred_gates.items():
            eigenvalues, vectors = diagonalise_unitaries(gate[None])
            half_angle = np.angle(eigenvalues[0, 1] / eigenvalues[0, 0]) / 2
            self._phase += np.angle(eigenvalues[0, 0]) + half_angle
            to_eigenbasis, from_eigenbasis = build_local_subplans(
                [dagger(vectors[0]), vectors[0]], [qubit] * 2
            )
            self.subplans += [
                to_eigenbasis,
                self._plan_phases(np.array([-half_angle, half_angle]), [qubit]),
                from_eigenbasis,
            ]
        self.subplans.append(self._plan_phases(np.angle(np.exp([1j * self._phase])), []))

    def _add_two_qubit_step(self, step: Factor) -> None:
        """Append a controlled two-qubit `step`, whose KAK core is diagonal in the Bell basis."""
        factors = compute_kak(step.values[None])
        self._phase += np.angle(factors.phase[0])
        for qubit, gate in zip(step.qubits, spinors.to_matrices(factors.right[0]), strict=True):
            self.add_step(make_block((qubit,), gate))
        from_bell = Plan.from_matrix(_FROM_BELL, self._problem.costs.cnot_cost)
        phases = self._plan_phases(factors.coordinates[0] @ _BELL_SIGNS, step.qubits)
        inner = [(from_bell, step.qubits), phases, (from_bell.invert(), step.qubits)]
        self._append_conjugated(inner, step.qubits)
        for qubit, gate in zip(step.qubits, spinors.to_matrices(factors.left[0]), strict=True):
            self.add_step(make_block((qubit,), gate))

    def _append_conjugated(self, inner: list[Subplan], qubits: Sequence[int]) -> None:
        """Append the subplans `inner`, conjugated by the deferred gates on `qubits`."""
        gates = np.array([self._deferred_gates[qubit] for qubit in qubits])
        self.subplans += [
            *build_local_subplans(gates, qubits),
            *inner,
            *build_local_subplans(dagger(gates), qubits),
        ]

    def _plan_phases(self, angles: RealArray, qubits: Sequence[int]) -> Subplan:
        """Return the subplan for a controlled diag(exp(i·angles)) on `qubits`."""
        plan = plan_controlled_phases(len(self._controls), angles, self._problem.costs)
        return plan, [*self._controls, *qubits]

    def _stack_by_control(self, value: ComplexArray, default: ComplexArray | int) -> ComplexArray:
        """Return an entry for each control state: `value` for all ones, and `default` otherwise."""
        values = np.empty((2 ** len(self._controls), *value.shape), dtype=value.dtype)
        values[:-1], values[-1] = default, value
        return values


def _find_distinct_block(
    blocks: ComplexArray, tolerance: float
) -> tuple[int, int, ComplexArray] | None:
    """Find the one block that differs from the others, which must be equal up to phases.

    Return its index, the index of a common block, and each block's phase relative to that one; or
    None. Of two blocks, the common one is that with the smaller light cones.
    """
    if len(blocks) == 2:
        influence_counts = np.count_nonzero(
            ProbeResponse(blocks).compute_influences() > tolerance, axis=(1, 2)
        )
        distinct = 0 if influence_counts[1] < influence_counts[0] else 1
        return distinct, 1 - distinct, np.ones(2, dtype=complex)
    for common in (0, -1):
        phases = np.exp(1j * np.angle(np.tensordot(blocks, blocks[common].conj(), 2)))
        distances = np.abs(blocks - phases[:, None, None] * blocks[common]).max(axis=(1, 2))
        if np.count_nonzero(distances > tolerance) == 1:
            distinct = int(distances.argmax())
            # Its phase is arbitrary. Choose the one consistent with one-qubit gates on controls.
            phases[distinct] = phases[distinct ^ 1] * phases[distinct ^ 2] / phases[distinct ^ 3]
            return distinct, common, phases
    return None


def plan_controlled_circuits(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan for a block-diagonal matrix in which one block differs by a short circuit."""
    form, n = problem.block_form, problem.num_qubits
    if form is None or problem.plan_greedily is None or count_qubits(form.blocks) < _MIN_TARGETS:
        return
    if (match := _find_distinct_block(form.blocks, problem.tolerance)) is None:
        return
    distinct, common, phases = match
    control_count = len(form.frames.input_bases)
    circuit = problem.plan_greedily(
        dagger(form.blocks[common]) @ form.blocks[distinct] / phases[distinct]
    )
    if not circuit.is_decomposed() or 2 * circuit.cost >= problem.cost_bound:
        return
    builder, targets = _ControlledCircuitBuilder(control_count, problem), range(control_count, n)
    for step in [*circuit.iterate_steps(), *circuit.iterate_swaps()]:
        builder.add_step(step.map_qubits(targets))
    builder.flush_deferred()
    negated = np.flatnonzero(1 - unpack_bits(np.array([distinct]), control_count)[0]).tolist()
    flips = build_local_subplans([PAULI["X"]] * len(negated), negated)
    common_subplan = problem.plan(form.blocks[common]), targets
    control_phases = plan_diagonal(phases, problem.costs), range(control_count)
    yield form.frames.wrap_plan(
        compose_plans(n, [control_phases, *flips, *builder.subplans, *flips, common_subplan])
    )
