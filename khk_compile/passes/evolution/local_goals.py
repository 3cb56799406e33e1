"""The goal of a whole circuit, as it applies to one part of one of its evolutions."""

from collections.abc import Iterable

import numpy as np

from khk_compile.core.goal import Goal
from khk_compile.ir import Evolution, Factor, FactorDAG, Opaque
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.synthesis.evolution.goal_errors import LocalGoal
from khk_compile.synthesis.evolution.parts import HamiltonianPart
from khk_compile.synthesis.evolution.patch_simulation import build_word


def find_local_goal(
    dag: FactorDAG,
    evolution: Evolution,
    parts: list[HamiltonianPart],
    part: HamiltonianPart,
    goal: Goal,
) -> LocalGoal | None:
    """Return what `part`, one of the `parts` of `evolution`, must get right.

    Return None if that is its spectral error. The input state and the observables are known only if
    nothing but one-qubit gates stands between them and the evolution.
    """
    if goal.is_spectral:
        return None
    qubits = part.terms.qubits
    nodes = [node for node, factor in enumerate(dag.factors) if factor == evolution]
    other_qubits = {qubit for other in parts if other is not part for qubit in other.terms.qubits}
    earlier_gates = None
    later_gates = None
    if len(nodes) == 1 and other_qubits.isdisjoint(qubits):
        earlier_gates = _multiply_one_qubit_gates(dag.factors[: nodes[0]], qubits, ("I",))
        later_gates = _multiply_one_qubit_gates(dag.factors[nodes[0] + 1 :], qubits, ("I", "Z"))
    initial_state = None
    if goal.from_zero and earlier_gates is not None:
        initial_state = {qubit: gate[:, 0] for qubit, gate in earlier_gates.items()}
    observables = None
    if goal.observables and later_gates is not None:
        wires = [dag.layout.final[qubit] for qubit in goal.observed_qubits]
        scale = 1 / (2 * goal.observable_norm)
        observables = [
            [
                (scale * weight, build_word(paulis, later_gates))
                for word, weight in observable.items()
                if (paulis := _select_paulis(word, wires, later_gates))
            ]
            for observable in goal.observables
        ]
    if initial_state is None and observables is None and not goal.has_mean_error:
        return None
    return LocalGoal(initial_state, observables)


def _select_paulis(word: str, wires: list[int], qubits: Iterable[int]) -> dict[int, str]:
    """Return the Paulis of `word`, which acts on `wires`, on those that are among `qubits`."""
    entries = zip(wires, word, strict=False)
    return {wire: pauli for wire, pauli in entries if pauli != "I" and wire in qubits}


def _multiply_one_qubit_gates(
    factors: Iterable[Factor], qubits: Iterable[int], skipped_bases: tuple[str, ...]
) -> dict[int, ComplexArray] | None:
    """Return the product of `factors` on each of `qubits`, or None if one is no one-qubit gate.

    An `Opaque` with one of `skipped_bases` is skipped, unless a gate follows its measurement.
    """
    gates = dict.fromkeys(qubits, np.eye(2, dtype=complex))
    measured_qubits: set[int] = set()
    for factor in factors:
        if isinstance(factor, Opaque) and factor.basis in skipped_bases:
            measured_qubits.update(factor.qubits if factor.basis == "Z" else ())
        elif any(qubit in gates for qubit in factor.qubits):
            qubit, *others = factor.qubits
            if others or qubit in measured_qubits or isinstance(factor, Opaque):
                return None
            if getattr(factor, "slopes", ()):
                return None
            gates[qubit] = factor.unitary() @ gates[qubit]
    return gates
