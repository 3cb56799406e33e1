"""Reported error bounds hold in any energy unit and for long evolution times."""

import mpmath
import numpy as np
import pytest

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.ir import PauliRotation
from khk_compile.pauli.matrices import word_to_matrix
from tests.oracles import compute_cirq_matrix, compute_distance


def make_chain(width, coefficients):
    """Return the Hamiltonian with each term of `coefficients` at every site of a chain."""
    return {
        ("I" * site + paulis).ljust(width, "I"): coefficient
        for paulis, coefficient in coefficients.items()
        for site in range(width - len(paulis) + 1)
    }


@mpmath.workdps(40)
def evolve_in_high_precision(hamiltonian, time):
    """Return exp(-i `time` `hamiltonian`), computed with 40 digits."""
    terms = [mpmath.matrix(word_to_matrix(word).tolist()) * c for word, c in hamiltonian.items()]
    eigenvalues, eigenvectors = mpmath.eigh(sum(terms[1:], terms[0]))
    phases = mpmath.diag([mpmath.expj(-time * energy) for energy in eigenvalues])
    return np.array((eigenvectors * phases * eigenvectors.H).tolist(), dtype=complex)


def test_commutator_bound_is_independent_of_the_units():
    def compile_in_unit(unit):
        hamiltonian = make_chain(17, dict.fromkeys(("XX", "YY", "ZZ"), unit))
        return khk.evolve(hamiltonian, 0.1 / unit, steps=2, effort="fast").report.approximation

    expected = compile_in_unit(1.0)
    assert 1e-3 < expected < 1
    assert [compile_in_unit(unit) for unit in (1e-13, 1e-120)] == pytest.approx([expected] * 2)


HAMILTONIANS = {
    "commuting": make_chain(3, {"ZZ": 1.1, "Z": 0.7}),
    "free fermions": make_chain(3, {"ZZ": 1.0, "X": 0.75}),
    "matrix": make_chain(2, {"XX": 1.1, "YY": 0.9, "X": 0.3, "Z": 0.7}),
}


@pytest.mark.parametrize("name", HAMILTONIANS)
def test_rounding_error_of_long_time_is_rejected_or_reported(name):
    time = 1e7 + 0.1
    with pytest.raises(khk.InputError, match=r"time is too long.*pass atol=") as exc_info:
        khk.evolve(HAMILTONIANS[name], time, effort="fast")
    atol = float(str(exc_info.value).split("pass atol=")[1].split()[0])
    circuit = khk.evolve(HAMILTONIANS[name], time, effort="fast", atol=atol)
    error = compute_distance(
        compute_cirq_matrix(circuit), evolve_in_high_precision(HAMILTONIANS[name], time)
    )
    assert error <= circuit.report.approximation <= atol


def test_large_identity_term_gives_exact_phase():
    hamiltonian = {"II": 1e12 + 0.1, "ZZ": 1.0}
    circuit = khk.evolve(hamiltonian, 0.3)
    assert (
        compute_distance(compute_cirq_matrix(circuit), evolve_in_high_precision(hamiltonian, 0.3))
        < 1e-12
    )


def test_large_angles_merge_without_losing_digits():
    terms = [("XXXY", 1e9 + 0.3), ("XXYX", 0.7), ("XXXY", 0.31), ("YXXX", 0.9)]
    source = khk.FactorDAG(4, [PauliRotation(range(4), *term) for term in terms])
    circuit = compile_dag(source, khk.Options(effort="fast")).dag
    assert compute_distance(compute_cirq_matrix(circuit), source.unitary()) < 1e-12
