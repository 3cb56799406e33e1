"""The passes that `transpile` runs after a plug-in must not change the plug-in's matrix."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import library
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, SparsePauliOp, random_clifford
from qiskit.transpiler.passes import CommutativeCancellation, HLSConfig
from scipy.linalg import expm

from khk_qiskit.barriers import insert_protective_barriers
from tests.adapters.test_qiskit import build_unitary_circuit, compute_error, transpile_with_plugin
from tests.adapters.test_qiskit_targets import LINE, T, build_target
from tests.oracles import sample_haar_unitary

ZSX = {"basis_gates": ["rz", "sx", "cx"]}
DEVICES = {
    "u": {"basis_gates": ["u", "cx"]},
    "zsx": ZSX,
    "directed": {
        "backend": GenericBackendV2(3, ["rz", "sx", "ecr"], coupling_map=[[0, 1], [2, 1]], seed=0)
    },
    "rzz": {"target": build_target((library.RZZGate(T), LINE, {"angle_bounds": [(0, np.pi / 2)]}))},
}
NEARLY_SPECIAL = {
    "diagonal": np.diag(np.exp(8e-6j * np.random.default_rng(0).normal(size=8))),
    "clifford": random_clifford(3, seed=0).to_matrix() @ expm(1e-6j * Pauli("XYZ").to_matrix()),
    "pair": library.RZZGate(2e-5).to_matrix(),
}


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", NEARLY_SPECIAL)
def test_transpile_preserves_small_angles(name, device, level):
    source = build_unitary_circuit(NEARLY_SPECIAL[name], range(2 if name == "pair" else 3), 3)
    compiled = transpile_with_plugin(
        source, {"effort": "fast"}, optimization_level=level, **DEVICES[device]
    )
    assert compute_error(compiled, source) < 1e-10


@pytest.mark.parametrize(
    ("rotate", "qubit", "angles"),
    [(QuantumCircuit.rz, 0, (1, 1.4e-5 - 1)), (QuantumCircuit.rx, 1, (1, np.pi / 2 + 1e-5 - 1))],
)
def test_large_rotations_with_a_nearly_special_sum_are_not_merged(rotate, qubit, angles):
    circuit = QuantumCircuit(2)
    rotate(circuit, angles[0], qubit)
    circuit.cx(0, 1)
    rotate(circuit, angles[1], qubit)
    cancel = CommutativeCancellation(["rz", "rx", "sx", "x", "cx"])
    assert compute_error(cancel(insert_protective_barriers(circuit, 1e-11)), circuit) < 1e-12
    assert compute_error(cancel(circuit), circuit) > 1e-6


@pytest.mark.parametrize(
    ("matrix", "config", "level"),
    [
        (sample_haar_unitary(3, 0), {}, 2),
        (library.CCXGate().to_matrix(), {}, 2),
        (NEARLY_SPECIAL["diagonal"], {}, 1),
        (NEARLY_SPECIAL["diagonal"], {"atol": 1e-2}, 2),
    ],
)
def test_no_barrier_is_inserted_when_no_angle_would_be_rounded(matrix, config, level):
    compiled = transpile_with_plugin(
        build_unitary_circuit(matrix, range(3)), config, optimization_level=level, **ZSX
    )
    assert "barrier" not in compiled.count_ops()


@pytest.mark.parametrize("device", DEVICES)
def test_transpile_preserves_small_evolution_terms(device):
    gate = library.PauliEvolutionGate(SparsePauliOp(["ZZI", "IXY", "XII"], [1e-5, 0.4, 5e-7]))
    circuit = QuantumCircuit(3)
    circuit.append(gate, range(3))
    config = HLSConfig(PauliEvolution=[("khk", {"effort": "fast"})])
    compiled = transpile(circuit, hls_config=config, seed_transpiler=0, **DEVICES[device])
    assert compute_error(compiled, gate.definition) < 1e-10
