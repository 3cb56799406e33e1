"""Test each measurement class in each context of a transform against the uncompiled circuit."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from pennylane import measurements as mp

import khk_compile as khk
from khk_pennylane import compile_circuit, compile_unitaries
from tests.oracles import build_line_coupling, sample_haar_unitary

WIRES = [2, 0, 1]
SHOTS = 4000


def apply_swap_circuit():
    """Prepare |1⟩ on wire 1 and a partly entangled pair on the others, via a cycle of SWAPs."""
    qml.X(0)
    qml.RY(1.0, 1)
    qml.CNOT([1, 2])
    qml.X(2)
    qml.SWAP([0, 2])
    qml.SWAP([1, 2])


class FirstWireProbability(mp.ProbabilityMP):
    """A user-defined measurement that reads a wire which `map_wires` does not relabel."""

    def process_state(self, state, wire_order):
        return qml.probs(wires=[0]).process_state(state, wire_order)


def compute_mean(samples):
    return np.mean(samples, axis=0)


def compute_frequencies(counts):
    return [count / SHOTS for _, count in sorted(counts.items())]


def compute_z_basis_mean(shadow):
    bits, recipes = shadow
    return np.mean(bits, axis=0, where=recipes == 2)


# Each measurement, and for a sampled one the function that computes the statistic to compare.
MEASUREMENTS = {
    "expval": (lambda: qml.expval(qml.Z(0) + 3 * qml.Z(1)), None),
    "var": (lambda: qml.var(qml.Z(1)), None),
    "probs": (lambda: qml.probs([1, 0]), None),
    "probs of all": (qml.probs, None),
    "state": (qml.state, None),
    "density_matrix": (lambda: qml.density_matrix([1, 2]), None),
    "purity": (lambda: qml.purity([1]), None),
    "vn_entropy": (lambda: qml.vn_entropy([1]), None),
    "mutual_info": (lambda: qml.mutual_info([0], [2]), None),
    "null": (mp.NullMeasurement, None),
    "subclass": (lambda: FirstWireProbability(wires=qml.wires.Wires([0])), None),
    "sample": (lambda: qml.sample(wires=[1, 2]), compute_mean),
    "sample of all": (qml.sample, compute_mean),
    "counts of all": (lambda: qml.counts(all_outcomes=True), compute_frequencies),
    "classical_shadow": (lambda: qml.classical_shadow([1, 0], seed=0), compute_z_basis_mean),
    "shadow_expval": (lambda: qml.shadow_expval([qml.Z(0), qml.Z(1)], seed=0), np.asarray),
}


def run_qnode(function, device, shots, transform=lambda qnode: qnode):
    return transform(qml.set_shots(qml.QNode(function, device), shots))()


def build_quantum_function(measure, apply_gates=apply_swap_circuit):
    def circuit():
        apply_gates()
        return measure()

    return circuit


def run_on_tape(transform, measure, device, shots):
    tapes, postprocess = transform(qml.tape.make_qscript(build_quantum_function(measure), shots)())
    return postprocess(qml.execute(tapes, device))


def run_in_pipeline(transform, measure, device, shots):
    return run_qnode(
        build_quantum_function(measure), device, shots, transform(qml.CompilePipeline())
    )


def run_after_other_gates(transform, measure, device, shots):
    def circuit():
        qml.X(0)
        qml.RY(0.4, 1)
        return transform(build_quantum_function(measure))()

    return run_qnode(circuit, device, shots)


def run_as_subroutine(wrap, transform, measure, device, shots):
    def apply_gates():
        qml.RY(2.0, 0)
        qml.X(1)
        wrap(transform(apply_swap_circuit))()
        qml.CNOT([0, 1])

    return run_qnode(build_quantum_function(measure, apply_gates), device, shots)


TRANSFORM_CONTEXTS = {
    "tape": run_on_tape,
    "qnode": lambda t, measure, device, shots: run_qnode(
        build_quantum_function(measure), device, shots, t
    ),
    "function": lambda t, measure, device, shots: run_qnode(
        t(build_quantum_function(measure)), device, shots
    ),
    "device": lambda t, measure, device, shots: run_qnode(
        build_quantum_function(measure), t(device), shots
    ),
    "pipeline": run_in_pipeline,
    "after other gates": run_after_other_gates,
    "subroutine": partial(run_as_subroutine, lambda f: f),
    "adjoint": partial(run_as_subroutine, qml.adjoint),
    "ctrl": partial(run_as_subroutine, lambda f: lambda: (qml.H(3), qml.ctrl(f, 3)())),
}


def find_subclasses(kind):
    return {
        subclass for child in kind.__subclasses__() for subclass in (child, *find_subclasses(child))
    }


def test_table_lists_every_measurement_class():
    abstract = {mp.SampleMeasurement, mp.StateMeasurement, mp.MeasurementTransform}
    builtin = {
        k for k in find_subclasses(mp.MeasurementProcess) if k.__module__.startswith("pennylane.")
    }
    assert builtin - abstract <= {type(measure()) for measure, _ in MEASUREMENTS.values()}


@pytest.mark.parametrize("context", TRANSFORM_CONTEXTS)
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_measurement_is_preserved_in_each_context(name, context):
    measure, statistic = MEASUREMENTS[name]
    shots = SHOTS if statistic else None
    for wires, coupling in ((WIRES, None), (None, build_line_coupling(5))):
        labels = [*wires, 3] if wires and context == "ctrl" else wires
        compile_transform = partial(compile_circuit, coupling=coupling, effort="fast")
        actual, expected = (
            TRANSFORM_CONTEXTS[context](
                transform, measure, qml.device("default.qubit", labels, seed=0), shots
            )
            for transform in (compile_transform, return_tape_unchanged)
        )
        if statistic:
            actual, expected = statistic(actual), statistic(expected)
        np.testing.assert_allclose(actual, expected, atol=0.15 if statistic else 1e-9)


@qml.transform
def return_tape_unchanged(tape):
    return [tape], lambda results: results[0]


def test_swap_is_elided_only_if_measurements_can_be_relabelled():
    def count_cnots(measurements):
        (tape,), _ = compile_circuit(qml.tape.QuantumScript([qml.SWAP([0, 1])], measurements))
        return [op.name for op in tape.operations].count("CNOT")

    assert [count_cnots(m) for m in ([qml.probs([0])], [qml.probs()], [])] == [0, 3, 3]


@pytest.mark.parametrize("transform", [compile_unitaries, partial(compile_circuit, from_zero=True)])
@pytest.mark.parametrize("is_inverted", [False, True])
def test_subroutine_does_not_assume_zero_state(transform, is_inverted):
    def prepare_state():
        qml.MottonenStatePreparation(sample_haar_unitary(2, 0)[0], [0, 1])

    def compute_state(function):
        gates = qml.adjoint(function) if is_inverted else lambda: (qml.H(0), function())
        return run_qnode(
            build_quantum_function(qml.state, gates), qml.device("default.qubit", 2), None
        )

    assert np.allclose(
        compute_state(transform(prepare_state)), compute_state(prepare_state), atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("method", ["deferred", "tree-traversal"])
def test_subroutine_accepts_condition_from_its_caller(method):
    def apply_conditional_swap(outcome):
        qml.cond(outcome, qml.SWAP)([1, 2])

    @qml.qnode(qml.device("default.qubit"), mcm_method=method)
    def circuit():
        qml.RY(np.pi / 3, 0)
        qml.X(1)
        compile_circuit(apply_conditional_swap)(qml.measure(0))
        return qml.probs([1, 2])

    assert np.allclose(circuit(), [0, 0.25, 0.75, 0], atol=1e-9, rtol=0)


@pytest.mark.parametrize("transform", [compile_unitaries, compile_circuit])
@pytest.mark.parametrize("is_batched", [False, True])
def test_coupling_may_have_more_wires_than_device(transform, is_batched):
    @qml.qnode(qml.device("default.qubit", wires=4))
    def circuit():
        for k in range(4):
            qml.QubitUnitary(
                np.array([sample_haar_unitary(2, k)] * 2)
                if is_batched
                else sample_haar_unitary(2, k),
                [k, (k + 1) % 4],
            )
        return qml.probs()

    pentagon = [(k, (k + 1) % 5) for k in range(5)]
    assert np.allclose(
        transform(circuit, coupling=pentagon, effort="fast")(), circuit(), atol=1e-9, rtol=0
    )


def test_device_may_have_more_wires_than_coupling():
    circuit = qml.QNode(build_quantum_function(qml.probs), qml.device("default.qubit", wires=5))
    assert np.allclose(
        compile_circuit(circuit, coupling=build_line_coupling(3))(), circuit(), atol=1e-9, rtol=0
    )


def test_impossible_placement_raises_input_error():
    with pytest.raises(khk.InputError, match="none of the device's wires"):
        compile_circuit(
            qml.device("default.qubit", wires=["a", "b"]), coupling=build_line_coupling(3)
        )
    with pytest.raises(khk.InputError, match=r"quantum function.*lacks wire 'a'"):
        compile_circuit(lambda: qml.CZ(["a", 0]), coupling=build_line_coupling(3))()
    with pytest.raises(khk.InputError, match="device_wires"):
        compile_circuit(
            qml.tape.QuantumScript([qml.X("a")], [qml.probs()]), coupling=build_line_coupling(3)
        )
