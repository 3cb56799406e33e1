"""The PennyLane adapter on the latest Python and PennyLane, without JAX or Lightning."""

import numpy as np
import pennylane as qml
import pytest

from khk_pennylane import KHKEvolution, KHKStatePrep, KHKUnitary, compile_circuit, compile_unitaries
from tests.oracles import build_line_coupling, sample_haar_unitary


def apply_circuit(x):
    KHKStatePrep(sample_haar_unitary(2, 0)[0], [0, 1])
    qml.H(2)
    KHKUnitary(sample_haar_unitary(2, 1), [0, 2])
    qml.ctrl(qml.RY(x, 2), [0, 1])
    KHKEvolution(qml.Z(0) @ qml.Z(1) + qml.X(2), 0.3)
    return qml.expval(qml.X(0) + qml.Y(1) @ qml.Z(2))


@pytest.mark.parametrize("transform", [compile_unitaries, compile_circuit])
@pytest.mark.parametrize("method", ["backprop", "parameter-shift"])
def test_compiled_qnode_preserves_value_and_gradient_at_zero(transform, method):
    circuit = qml.QNode(apply_circuit, qml.device("default.qubit", 3), diff_method=method)
    compiled = transform(circuit, "sqrt_iswap", coupling=build_line_coupling(3), effort="fast")
    assert compiled(0.0) == pytest.approx(circuit(0.0), abs=1e-9)
    expected = (circuit(1e-5) - circuit(-1e-5)) / 2e-5
    assert abs(expected) > 0.01
    assert qml.grad(compiled)(qml.numpy.array(0.0)) == pytest.approx(expected, abs=1e-8)


def test_adjoint_method_and_noise_model_accept_the_same_rot():
    def apply_matrix(x):
        qml.RX(x, 0)
        qml.QubitUnitary(sample_haar_unitary(2, 0), [0, 1])
        return qml.expval(qml.Z(0))

    x = qml.numpy.array(0.3)
    circuit = qml.QNode(apply_matrix, qml.device("default.qubit"))
    compiled = compile_unitaries(circuit.update(diff_method="adjoint"))
    np.testing.assert_allclose(qml.grad(compiled)(x), qml.grad(circuit)(x), atol=1e-9)
    gates = qml.workflow.construct_tape(compiled)(x).operations
    matched = list(filter(qml.noise.op_eq(qml.Rot), gates))
    assert len(matched) == sum(op.name == "Rot" for op in gates) > 0
