import numpy as np
import pytest
from scipy.linalg import expm

import khk_compile as khk
from khk_compile.driver.traced_circuits import TracedCircuit
from tests.families import build_fourier_matrix
from tests.oracles import GATE_NAMES, build_line_coupling, compute_distance, sample_hermitian


def build_circuit_matrix(skeleton, angles, n):
    """Return the matrix of `skeleton` with the Euler `angles`, from each gate's definition."""
    y = np.array([[0, -1j], [1j, 0]])
    z = np.diag([1, -1])
    remaining_angles = iter(angles)
    factors = []
    for name, qubits in skeleton.gates:
        if name == "rot":
            factors += [
                khk.Block(qubits, expm(-0.5j * next(remaining_angles) * axis)) for axis in (z, y, z)
            ]
        else:
            factors.append(khk.TwoQubitGate(qubits, name))
    return khk.FactorDAG(n, factors, next(remaining_angles)).unitary()


@pytest.mark.parametrize("gate", GATE_NAMES)
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_angle_derivative_matches_finite_difference_at_degenerate_points(gate, n):
    size = 2**n
    circuit = TracedCircuit(n, khk.Options(gate=gate, coupling=build_line_coupling(n)))
    controlled_z = np.diag([1.0] * (size - 1) + [-1])
    for u in (np.eye(size), -1j * np.eye(size)[::-1], controlled_z, build_fourier_matrix(n)):
        direction = 1j * sample_hermitian(n, 0) @ u
        angle_derivatives = np.einsum(
            "kpij,pij->k", circuit.compute_jacobian(u), [direction.real, direction.imag]
        )
        before, after = (
            build_circuit_matrix(
                circuit.skeleton, circuit.compute_angles(u) + t * angle_derivatives, n
            )
            for t in (-1e-7, 1e-7)
        )
        assert compute_distance((before + after) / 2, u) < 1e-9
        assert compute_distance((after - before) / 2e-7, direction) < 1e-6
