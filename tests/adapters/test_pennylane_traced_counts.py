"""Tests of the gate counts and gradients of traced two-qubit matrices and trainable diagonals."""

import jax
import numpy as np
import pennylane as qml
import pytest
from scipy.stats import unitary_group

from khk_compile import InputError
from khk_pennylane import compile_circuit, compile_unitaries

jax.config.update("jax_enable_x64", True)


def compile_matrix(matrix, counts):
    tape = qml.tape.QuantumScript([qml.QubitUnitary(matrix, [0, 1])])
    (compiled,), _ = compile_unitaries(tape)
    counts.append(sum(op.name == "CNOT" for op in compiled.operations))
    return compiled


def test_traced_matrix_without_gradient_takes_three_cnots():
    counts = []
    compute_angles = jax.jit(
        lambda u: compile_matrix(u, counts).get_parameters(trainable_only=False)
    )
    template = None
    for matrix in (unitary_group.rvs(4, random_state=0), np.eye(4) + 0j):
        angles = [float(angle) for angle in compute_angles(matrix)]
        if template is None:
            tapes = []
            jax.eval_shape(lambda u, tapes=tapes: tapes.append(compile_matrix(u, [])), matrix)
            (template,) = tapes
        remaining = iter(angles)
        gates = [type(op)(*(next(remaining) for _ in op.data), wires=op.wires) for op in template]
        assert np.allclose(qml.matrix(qml.tape.QuantumScript(gates), [0, 1]), matrix, 0, 1e-12)
    assert counts == [3]


def test_three_cnot_circuit_refuses_a_later_gradient():
    counts = []

    def compute_angle(t):
        return compile_matrix(jax.numpy.exp(1j * t) * np.eye(4), counts).get_parameters()[0]

    jax.eval_shape(jax.jit(jax.grad(compute_angle)), 0.1)
    jitted = jax.jit(compute_angle)
    jax.eval_shape(jitted, 0.1)
    assert counts == [5, 3]
    with pytest.raises(InputError, match="first traced without a gradient"):
        jax.eval_shape(jax.grad(jitted), 0.1)


@pytest.mark.parametrize(
    ("transform", "wire_count", "modify"),
    [
        (compile_unitaries, 3, qml.adjoint),
        (compile_unitaries, 7, lambda op: op),
        (compile_circuit, 3, lambda op: qml.ctrl(qml.pow(op, 2), [3, 4], [0, 1])),
    ],
)
def test_trainable_diagonal_has_few_cnots_and_its_gradient(transform, wire_count, modify):
    def build_operator(t):
        phases = t * np.random.default_rng(0).normal(size=2**wire_count)
        return modify(qml.DiagonalQubitUnitary(qml.math.exp(1j * phases), range(wire_count)[::-1]))

    width = len(build_operator(0.1).wires)

    @qml.qnode(qml.device("default.qubit", wires=width))
    def compute_expectation(t):
        for wire in range(width):
            qml.RY(1.0 + wire, wire)
        build_operator(t)
        return qml.expval(qml.Y(0) + qml.Y(width - 1) @ qml.X(1))

    compiled = transform(compute_expectation, effort="fast")
    point = qml.numpy.array(0.0 if wire_count == 3 else 1.3)
    tape = qml.tape.QuantumScript([build_operator(point + 0.7)])
    (compiled_tape,), _ = transform(tape, effort="fast")
    assert sum(op.name == "CNOT" for op in compiled_tape.operations) <= 2**width - 2
    if width < 7:
        assert np.allclose(
            qml.matrix(compiled_tape, range(width)), qml.matrix(tape, range(width)), 0, 1e-12
        )
    expected = (compute_expectation(point + 1e-5) - compute_expectation(point - 1e-5)) / 2e-5
    assert abs(expected) > 1e-3
    assert qml.grad(compiled)(point) == pytest.approx(expected, abs=1e-7)
