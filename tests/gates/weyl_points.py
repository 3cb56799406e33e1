"""Two-qubit unitaries at given points of the Weyl chamber."""

from scipy.linalg import expm

from tests.families import build_pauli_matrix
from tests.oracles import sample_local_unitary


def sample_unitary_at(coordinates, rng):
    """Return a two-qubit unitary with these Weyl `coordinates` and random local gates."""
    terms = sum(
        c * build_pauli_matrix(word)
        for c, word in zip(coordinates, ("XX", "YY", "ZZ"), strict=True)
    )
    return sample_local_unitary(2, rng) @ expm(1j * terms) @ sample_local_unitary(2, rng)
