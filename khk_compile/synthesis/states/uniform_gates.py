"""Uniformly controlled one-qubit gates, built up to a diagonal that precedes them."""

from collections.abc import Sequence

import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import Block, Factor, Multiplexer, TwoQubitGate
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, dagger, get_diagonals
from khk_compile.synthesis.multiplexers.end_merging import get_end_parity
from khk_compile.synthesis.multiplexers.parity import Wiring
from khk_compile.synthesis.structure.controlled.uniform_controls import plan_uniformly_controlled
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import get_edges
from khk_compile.tolerances import NEGLIGIBLE


def build_uniform_gate(
    gates: ComplexArray, qubits: Sequence[int], options: Options
) -> tuple[list[Factor], ComplexArray]:
    """Return factors and phases such that `gates[x]` = factors · diag(phases[x]).

    The last of `qubits` is the target, and x is the state of the others. The phases have shape
    (len(gates), 2).
    """
    *controls, target = qubits
    graph = options.coupling
    is_adjacent = graph is None or all(graph.has_edge(control, target) for control in controls)
    if is_adjacent:
        # The plan leaves its diagonal at the end, and a transpose moves it to the start.
        control_tolerance = -1 if options.fixed_layout else NEGLIGIBLE / 10  # -1 drops no control
        plan, phases = plan_uniformly_controlled(gates.mT, CostModel(options, control_tolerance))
        steps = [step.map_qubits(qubits) for step in plan.iterate_steps()][::-1]
        return [
            Block(step.qubits, step.values.T)
            if len(step.qubits) == 1
            else TwoQubitGate(step.qubits, "cz")
            for step in steps
        ], phases / np.abs(phases)
    # Two multiplexers have twice the CNOTs, but almost no routing overhead.
    _, y_angles, z_angles = spinors.to_euler_angles(spinors.from_matrices(gates)[0]).T
    actual = Multiplexer.compute_branches(z_angles, "z") @ Multiplexer.compute_branches(
        y_angles, "y"
    )
    factors: list[Factor] = [
        Multiplexer((*qubits,), y_angles, "y"),
        Multiplexer((*qubits,), z_angles),
    ]
    return factors, np.exp(1j * np.angle(get_diagonals(dagger(actual) @ gates)))


def prepare_conditional_states(
    states: ComplexArray, qubits: Sequence[int], options: Options
) -> tuple[list[Factor], ComplexArray]:
    """Return factors that map the last qubit from |0⟩ to `states[x]` up to a phase.

    x is the state of the other `qubits`. Also return the branches: the 2×2 matrix that the factors
    apply to the last qubit for each x.
    """
    coherences = states[:, 1] * states[:, 0].conj()
    azimuth = np.angle(coherences[np.abs(coherences).argmax()])
    coherences = coherences * np.exp(-1j * azimuth)
    if len(qubits) == 1 or options.fixed_layout or np.abs(coherences.imag).max() > NEGLIGIBLE / 10:
        gates = spinors.to_matrices(states)
        factors, phases = build_uniform_gate(gates, qubits, options)
        return factors, gates / phases[:, None, :]
    # States of equal azimuth need one Y multiplexer, which adds no phases to hide structure.
    y_angles = np.arctan2(2 * coherences.real, np.abs(states) ** 2 @ [1, -1])
    y_angles[y_angles < -np.pi + NEGLIGIBLE] = np.pi
    # The target starts in |0⟩, so the angles can compensate for the omitted first CNOTs.
    omitted_cnots = get_end_parity(Wiring(tuple(qubits), get_edges(options), options.gate))
    y_angles -= np.pi * (np.bitwise_count(np.arange(len(y_angles)) & omitted_cnots) % 2)
    z_rotation = spinors.to_matrices(spinors.from_rotation("z", azimuth))
    factors = [
        Multiplexer((*qubits,), y_angles, "y", before=omitted_cnots),
        Block((qubits[-1],), z_rotation),
    ]
    return factors, z_rotation @ Multiplexer.compute_branches(y_angles, "y", before=omitted_cnots)
