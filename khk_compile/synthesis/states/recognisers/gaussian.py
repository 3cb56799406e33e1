"""Fermionic Gaussian states, such as Slater determinants, with mode m on qubit m."""

import numpy as np

from khk_compile.cartan.gaussian_states import synthesize_gaussian_state
from khk_compile.synthesis.states.disentangling import Disentangler, StatePlan, StateProblem
from khk_compile.tolerances import FLAT_SPECTRUM

_MIN_QUBITS = 4


def plan_gaussian_state(problem: StateProblem) -> StatePlan | None:
    """Plan a Gaussian state with one matchgate for each entangled mode of each cut.

    With its largest amplitude flipped to |0...0⟩, the state is exp(Σ Z_ij a†_i a†_j / 2)|0...0⟩,
    so the amplitudes two flips away determine it.
    """
    n, state = problem.num_qubits, problem.columns[:, 0]
    if problem.input_count or n < _MIN_QUBITS:
        return None
    reference = int(np.abs(state).argmax())
    bits = 1 << np.arange(n)[::-1]
    pairing = np.triu(state[reference ^ bits[:, None] ^ bits], 1) / state[reference]
    pairing -= pairing.T
    # The rows are the operators a_i - Σ Z_ij a†_j that annihilate the state, in Majoranas.
    annihilators = np.kron(np.eye(n), [1, 1j]) - np.kron(pairing, [1, -1j])
    basis, triangle = np.linalg.qr(annihilators.T)
    squared_norm = np.prod(np.abs(triangle.diagonal()) / np.sqrt(2))
    if abs(squared_norm * abs(state[reference]) ** 2 - 1) > FLAT_SPECTRUM + 4 * problem.tolerance:
        return None
    # An X negates the second Majorana of its qubit, and both of each later qubit.
    signs = np.where(reference & bits, -1, 1)
    basis *= np.column_stack([signs.cumprod() * signs, signs.cumprod()]).reshape(-1, 1)
    covariance = 2 * (basis @ basis.conj().T).imag
    disentangler = Disentangler(problem)
    for gate in reversed(synthesize_gaussian_state(covariance, problem.tolerance)[0]):
        disentangler.undo_factor(gate)
    return disentangler.release_product()
