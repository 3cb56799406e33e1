"""Compiled symbolic circuits pass Google's serializer and virtual machine, or warn."""

import warnings

import cirq
import cirq_google
import numpy as np
import pytest
import sympy

import khk_cirq

a, b = cirq.GridQubit(5, 2), cirq.GridQubit(5, 3)
T = sympy.Symbol("t")
SWEEP = cirq.Points("t", [0, 0.3, 0.5, 1, -1.7])


def build_interference_circuit(gate):
    layers = [cirq.H(a), cirq.Y(b) ** 0.3], gate.on(a, b), [cirq.H(a), cirq.X(b) ** 0.4]
    return cirq.Circuit(layers, cirq.measure(a, b, key="m"))


@pytest.fixture(scope="module")
def weber():
    device = cirq_google.engine.create_device_from_processor_id("weber")
    return cirq_google.engine.SimulatedLocalProcessor(
        processor_id="weber", sampler=cirq.Simulator(seed=0), device=device
    )


@pytest.mark.parametrize("gate", [cirq.CZ**T, cirq.SWAP**T, cirq.rx(T).controlled()])
def test_flattened_sweep_passes_serializer_and_virtual_machine(gate, weber):
    source = build_interference_circuit(gate)
    with pytest.warns(UserWarning, match="atan2.*cirq.flatten_with_sweep") as records:
        compiled = khk_cirq.compile_circuit(source, device="weber", effort="fast")
    assert records[0].filename == __file__
    with pytest.raises(ValueError, match="Sympy expression"):
        cirq_google.CIRCUIT_SERIALIZER.serialize(compiled)
    flat, sweep = cirq.flatten_with_sweep(compiled, SWEEP)
    deserialized = cirq_google.CIRCUIT_SERIALIZER.deserialize(
        cirq_google.CIRCUIT_SERIALIZER.serialize(flat)
    )
    results = weber.get_sampler().run_sweep(deserialized, sweep, repetitions=4000)
    for values, flat_values, result in zip(SWEEP, sweep, results, strict=True):
        expected = np.abs(cirq.resolve_parameters(source, values).unitary()[:, 0]) ** 2
        actual = np.abs(cirq.resolve_parameters(deserialized, flat_values).unitary()[:, 0]) ** 2
        np.testing.assert_allclose(actual, expected, atol=1e-6)  # the serializer writes float32
        counts = result.histogram(key="m")
        np.testing.assert_allclose([counts[k] / 4000 for k in range(4)], expected, atol=0.04)


def test_qubit_map_and_serializer_warnings_report_caller_file():
    source = cirq.Circuit(cirq.CZ(*cirq.LineQubit.range(2)) ** T)
    with pytest.warns(UserWarning, match="qubits end at|flatten_with_sweep") as records:
        khk_cirq.compile_circuit(source, device="weber", effort="fast")
    assert [warning.filename for warning in records] == [__file__] * 2


def test_route_circuit_warns_about_symbolic_functions_in_sub_circuit():
    loop = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.CZ(a, b) ** T), repetitions=2)
    context = cirq.TransformerContext(deep=True)
    with pytest.warns(UserWarning, match="flatten_with_sweep") as records:
        routed = khk_cirq.route_circuit(cirq.Circuit(loop), "weber", context=context, effort="fast")
    assert records[0].filename == __file__
    unrolled = cirq.unroll_circuit_op(routed.circuit, deep=True, tags_to_check=None)
    cirq_google.CIRCUIT_SERIALIZER.serialize(cirq.flatten_with_sweep(unrolled, SWEEP)[0])


@pytest.mark.parametrize(("gate", "device"), [(cirq.CZ, "willow_pink"), (cirq.ISWAP, "weber")])
def test_serializable_symbolic_circuit_gives_no_warning(gate, device):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        routed = khk_cirq.route_circuit(build_interference_circuit(gate**T), device, effort="fast")
    cirq_google.CIRCUIT_SERIALIZER.serialize(routed.circuit)
