"""Product states under a few controlled phases: weighted graph and hypergraph states."""

import numpy as np

from khk_compile.ir import Block, Multiplexer
from khk_compile.synthesis.states.disentangling import Disentangler, StatePlan, StateProblem
from khk_compile.synthesis.structure.diagonal.phases import compute_subset_sums
from khk_compile.tolerances import MAX_PATTERN_TOLERANCE, PHASE_NOISE


def plan_phase_state(problem: StateProblem) -> StatePlan | None:
    """Plan a state with one controlled phase for each monomial of its phase polynomial."""
    n, state = problem.num_qubits, problem.columns[:, 0]
    if problem.input_count or problem.options.coupling is not None or not state.all():
        return None
    coefficients = np.angle(np.exp(1j * compute_subset_sums(np.angle(state), -1)))
    degrees = np.bitwise_count(np.arange(len(state))).astype(int)
    # A coefficient is a sum of 2^degree phases, and has the noise of all of them.
    noise = max(min(problem.tolerance, MAX_PATTERN_TOLERANCE), PHASE_NOISE) * 2.0 ** (
        degrees / 2 + 1
    )
    terms = np.flatnonzero((np.abs(coefficients) > noise) & (degrees > 1))
    if not len(terms) or np.sum(2 ** degrees[terms] - 3) >= min(problem.cost_bound, n**3):
        return None
    disentangler = Disentangler(problem)
    for term in terms:
        qubits = [qubit for qubit in range(n) if term >> n - 1 - qubit & 1]
        _undo_controlled_phase(disentangler, qubits, coefficients[term])
    return disentangler.release_product()


def _undo_controlled_phase(disentangler: Disentangler, qubits: list[int], angle: float) -> None:
    """Undo the phase `angle` on the all-ones state of `qubits`.

    That gate is a controlled Z rotation, times a phase of half the angle on one qubit fewer.
    """
    for width in range(len(qubits), 2, -1):
        angles = np.append(np.zeros(2 ** (width - 1) - 1), angle)
        rotation = Multiplexer(tuple(qubits[:width]), angles)
        disentangler.undo_factors(
            [rotation], qubits[:width], Multiplexer.compute_branches(angles, "z")
        )
        angle /= 2
    disentangler.undo_factor(Block(tuple(qubits[:2]), np.diag([1, 1, 1, np.exp(1j * angle)])))
