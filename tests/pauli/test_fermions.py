"""The Jordan-Wigner transform of each fermionic input, against OpenFermion's matrices."""

import cirq
import numpy as np
import openfermion
import pennylane as qml
import pytest
from qiskit.quantum_info import Operator
from scipy.linalg import expm

import khk_cirq
import khk_compile as khk
import khk_pennylane
import khk_qiskit
from tests.pauli_sums import build_hamiltonian_matrix

TERMS = {"0^ 2": 0.5 - 0.2j, "2^ 0": 0.5 + 0.2j, "1 0": 0.3, "0^ 1^": 0.3, "2^ 1^ 2 1": 2, "": 0.7}
OPERATOR = sum(openfermion.FermionOperator(*term) for term in TERMS.items())
SENTENCE = qml.FermiSentence({qml.fermi.from_string(term): c for term, c in TERMS.items()})


def build_reference(operator):
    return openfermion.get_sparse_operator(operator).toarray()


@pytest.mark.parametrize("terms", [TERMS, [*TERMS.items()], OPERATOR.terms, OPERATOR, SENTENCE])
def test_each_form_has_openfermions_matrix(terms):
    matrix = build_hamiltonian_matrix(khk.PauliSum.from_fermions(terms))
    assert np.abs(matrix - build_reference(OPERATOR)).max() < 1e-15


@pytest.mark.parametrize(
    "operator",
    [
        openfermion.random_interaction_operator(4, real=False, seed=0),
        openfermion.random_quadratic_hamiltonian(3, conserves_particle_number=False, seed=0),
        openfermion.InteractionOperator(1.5, np.diag([1.0, 0, 0]), np.zeros((3,) * 4)),
    ],
)
def test_tensor_operators_have_openfermions_matrix(operator):
    hamiltonian = khk.PauliSum(operator)
    fermions = openfermion.get_fermion_operator(operator)
    expected = openfermion.get_sparse_operator(fermions, operator.n_qubits).toarray()
    assert np.abs(build_hamiltonian_matrix(hamiltonian) - expected).max() < 1e-13
    assert len(hamiltonian) == len(openfermion.jordan_wigner(fermions).terms)


def test_words_that_cancel_are_dropped():
    assert khk.PauliSum.from_fermions({"0^ 0": 1, "0 0^": 1, "2 2": 5}) == {"III": 1}
    assert khk.PauliSum(qml.FermiC(1) * qml.FermiA(1)) == {"II": 0.5, "IZ": -0.5}


@pytest.mark.parametrize("operator", [OPERATOR, SENTENCE])
def test_every_interface_takes_a_fermionic_operator(operator):
    expected = expm(-0.8j * build_reference(OPERATOR))
    keywords = {"effort": "fast"}
    gates = khk_pennylane.KHKEvolution(operator, 0.8, **keywords).decomposition()
    matrices = [
        khk.evolve(operator, 0.8, **keywords).unitary(),
        cirq.unitary(khk_cirq.evolve(operator, 0.8, **keywords)),
        Operator(khk_qiskit.evolve(operator, 0.8, **keywords)).reverse_qargs().data,
        qml.matrix(qml.tape.QuantumScript(gates), wire_order=range(3)),
    ]
    assert np.abs(np.array(matrices) - expected).max() < 1e-10


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"0^ 1": 1}, "not Hermitian"),
        ({"0+ 1-": 1}, "must be like"),
        ({((0, 2),): 1}, "must be like"),
        ({"1024^ 1024": 1}, "from 0 to 1023"),
        ({((-1, 1), (-1, 0)): 1}, "from 0 to 1023"),
        ({"0^ 0": np.nan}, "finite number"),
        ({" ".join(f"{m}^" for m in range(40)): 1}, "expand to over"),
        ("0^ 0", "expected fermionic terms"),
        ({}, "at least one term"),
        (openfermion.BosonOperator("0^ 0"), "got a BosonOperator"),
    ],
)
def test_invalid_terms_are_refused(terms, message):
    with pytest.raises(khk.InputError, match=message):
        khk.PauliSum.from_fermions(terms)


@pytest.mark.parametrize(
    "operator", [openfermion.BosonOperator("0^ 0"), openfermion.MajoranaOperator((0, 1), 1j)]
)
def test_other_operators_of_openfermion_are_refused(operator):
    with pytest.raises(khk.InputError, match="is not a Pauli word"):
        khk.evolve(operator, 1.0)
