"""Uniformly controlled one-qubit gates, up to a diagonal.

The construction is that of Bergholm et al., quant-ph/0410066.
"""

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, dagger, get_diagonals
from khk_compile.synthesis.structure.plans import Plan, Subplan, compose_plans
from khk_compile.target.cost_model import CostModel


def plan_uniformly_controlled(gates: ComplexArray, costs: CostModel) -> tuple[Plan, ComplexArray]:
    """Plan the gate that applies `gates[x]` to the last qubit when the others are in state x.

    Return a plan with at most len(gates) - 1 CZ gates, and the diagonal that must be applied after
    it, with shape (len(gates), 2).
    """
    target = len(gates).bit_length() - 1
    cz = Plan.from_matrix(NativeGate.of("cz").matrix, costs.cnot_cost)
    subplans: list[Subplan] = []

    def append_gates(gates: ComplexArray, control: int) -> ComplexArray:
        """Append `gates`, demultiplexed from the qubit `control` on; return the omitted phases."""
        if len(gates) == 1:
            subplans.append((Plan.from_matrix(gates[0], 0), [target]))
            return np.ones((1, 2), dtype=complex)
        zero, one = np.split(gates, 2)
        quotients = one @ dagger(zero)
        if np.abs(quotients[:, 1, 0]).max() <= costs.tolerance:  # this control only adds phases
            extra_phases = np.exp(1j * np.angle(get_diagonals(quotients)))
            phases = append_gates(zero, control + 1)
        else:
            extra_phases, bases = _factor_as_reflections(quotients)
            earlier_phases = append_gates(dagger(bases) @ zero, control + 1)
            subplans.append((cz, [control, target]))
            phases = append_gates(bases * earlier_phases[:, None, :], control + 1)
        return np.concatenate([phases, extra_phases * phases])

    phases = append_gates(gates, 0)
    return compose_plans(target + 1, subplans), phases


def _factor_as_reflections(unitaries: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Factor each 2×2 unitary as diag(phases) · basis · Z · basis†; return phases and bases."""
    columns, global_phases = spinors.from_matrices(unitaries)
    a, b = columns.T
    phase = np.exp(1j * np.angle(a))
    half_angle = np.arctan2(np.abs(b), np.abs(a)) / 2
    first_columns = np.stack(
        [np.cos(half_angle), -np.sin(half_angle) * phase * np.exp(1j * np.angle(b))], axis=1
    )
    return global_phases[:, None] * np.stack([phase, -phase.conj()], axis=1), spinors.to_matrices(
        first_columns
    )


def plan_disentangler(state: ComplexArray, costs: CostModel) -> Plan:
    """Return a plan that maps the unit vector `state` to |0...0⟩ up to a phase, qubit by qubit."""
    n = len(state).bit_length() - 1
    subplans: list[Subplan] = []
    for width in range(n, 0, -1):
        pairs = state.reshape(-1, 2)
        norms = np.linalg.norm(pairs, axis=1)
        # The gate for a zero pair is arbitrary, and repeating another gate is cheapest.
        directions = np.where((norms > costs.tolerance)[:, None], pairs, pairs[norms.argmax()])
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        plan, phases = plan_uniformly_controlled(dagger(spinors.to_matrices(directions)), costs)
        subplans.append((plan, range(width)))
        state = np.vecdot(directions, pairs) / phases[:, 0]
    return compose_plans(n, subplans)
