"""Test that each PennyLane operator compiles with its values and gradients, or is rejected."""

import inspect
import sys

import jax
import numpy as np
import pennylane as qml
import pytest

import khk_compile as khk
from khk_pennylane import compile_circuit, compile_unitaries
from tests.adapters.pennylane_operator_table import ALLOCATING, COMPILED, REJECTED, RETAINED
from tests.oracles import build_line_coupling

jax.config.update("jax_enable_x64", True)

GENERIC_POINT = np.array([0.3, 0.2, -1.1])
SPECIAL_POINTS = np.zeros(3), np.array([np.pi, 0, np.pi])
DIRECTION = np.array([1.0, -0.7, 0.4])
DIFFERENCE_STEP = 1e-5
NATIVE_NAMES = {"Rot", "RX", "RY", "RZ", "CZ", "GlobalPhase"}
MATRIX_NAMES = {"QubitUnitary", "ControlledQubitUnitary", "DiagonalQubitUnitary", "BlockEncode"}
# These have no direct instances. FromBloq needs Qualtran, and is opaque like a custom class.
UNINSTANTIATED = """
    Operator Operation Channel StatePrepBase CVOperation CVObservable SymbolicOp ScalarSymbolicOp
    CompositeOp ErrorOperation ResourcesOperation Projector FromBloq
""".split()  # noqa: SIM905


def find_exported_classes():
    """Return the names of the operator classes in PennyLane's public packages."""
    modules = [qml.operation, qml.allocation]
    for name, module in sys.modules.copy().items():
        is_public = name.split(".")[0] == "pennylane" and "._" not in name
        if is_public and hasattr(module, "__path__") and not name.startswith("pennylane.labs"):
            modules.append(module)
    return {
        value.__name__
        for module in modules
        for name, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, qml.operation.Operator) and name[0] != "_"
    }


def test_table_lists_every_exported_operator():
    listed = {key.split()[0] for key in COMPILED | RETAINED | ALLOCATING | REJECTED}
    assert find_exported_classes() == {*listed, *UNINSTANTIATED}


def make_tape(build, x):
    """Return a tape of `build(x)` after a generic product state on its integer wires."""
    operations = qml.tape.make_qscript(build)(x).operations
    wires = qml.tape.QuantumScript(operations).wires
    preparation = [qml.U3(0.9 + w / 3, 0.4 + w, 0.2, w) for w in wires if isinstance(w, int)]
    return qml.tape.QuantumScript([*preparation, *operations], [qml.state()])


def get_wires(tape):
    work_wires = [getattr(op, "work_wires", ()) for op in tape.operations]
    return tape.wires + qml.wires.Wires.all_wires(work_wires)


def check_compiled_circuit(name):
    """Check `COMPILED[name]` against the uncompiled state and gradient; return the tapes."""
    build = COMPILED[name]
    wires = get_wires(make_tape(build, GENERIC_POINT))
    device = qml.device("default.qubit", wires)
    weights = np.exp(1j * np.arange(2 ** len(wires)) ** 2)
    tapes = []

    def compute_overlap(x, is_compiled=True):
        tape = make_tape(build, x)
        if is_compiled:
            (tape,), _ = compile_circuit(tape, "cz", effort="fast")
            tapes.append(tape)
        state = qml.execute([tape], device, "backprop")[0]
        return qml.math.real(qml.math.sum(state * weights))

    assert compute_overlap(GENERIC_POINT) == pytest.approx(
        compute_overlap(GENERIC_POINT, False), abs=1e-9
    )
    if compute_overlap(GENERIC_POINT + 0.1, False) == compute_overlap(GENERIC_POINT, False):
        return tapes  # it has no parameter
    for point in (GENERIC_POINT, *SPECIAL_POINTS):
        above, below = (
            compute_overlap(point + s * DIRECTION, False)
            for s in (DIFFERENCE_STEP, -DIFFERENCE_STEP)
        )
        if name == "SpecialUnitary":  # PennyLane cannot differentiate it with autograd
            value, gradient = jax.value_and_grad(compute_overlap)(jax.numpy.array(point))
        else:
            differentiate = qml.grad(compute_overlap)
            gradient = differentiate(qml.numpy.array(point))
            value = differentiate.forward
        assert value == pytest.approx((above + below) / 2, abs=1e-7)
        assert gradient @ DIRECTION == pytest.approx(
            (above - below) / (2 * DIFFERENCE_STEP), abs=1e-6
        )
    return tapes


@pytest.mark.parametrize("name", COMPILED)
def test_compile_circuit_preserves_state_and_gradient(name):
    tapes = check_compiled_circuit(name)
    assert {op.name for tape in tapes for op in tape.operations} <= NATIVE_NAMES
    structures = {tuple((op.name, op.wires) for op in tape.operations) for tape in tapes[1:]}
    assert len(structures) <= 1


@pytest.mark.parametrize("name", COMPILED)
def test_compile_unitaries_leaves_no_matrix(name):
    tape = make_tape(COMPILED[name], GENERIC_POINT)
    (compiled,), _ = compile_unitaries(tape, "cz", effort="fast")
    device = qml.device("default.qubit", get_wires(tape))
    expanded = device.preprocess_transforms()([compiled])[0][0]
    assert not MATRIX_NAMES & {op.name for op in expanded.operations}
    if compiled.operations != tape.operations:
        actual, expected = qml.execute([compiled, tape], device)
        np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize("name", RETAINED | ALLOCATING)
def test_non_unitary_operation_keeps_its_position(name):
    def apply_circuit(x):
        qml.SWAP([0, 2])
        qml.RY(x[2], 0)
        qml.CRX(0.8, [0, 1])
        qml.H(2)
        (RETAINED | ALLOCATING)[name](x)
        qml.CRY(1.1, [0, 2])
        qml.RY(0.5, 0)
        return qml.expval(qml.Z(0) + qml.X(1) @ qml.Z(2) + qml.Z(1))

    is_pure = name.endswith(("Projector", "WireCut", "Measure", "Conditional", "llocate"))
    circuit = qml.QNode(apply_circuit, qml.device("default.qubit" if is_pure else "default.mixed"))
    compiled = compile_circuit(
        circuit, "cz", coupling=build_line_coupling(4), from_zero=True, effort="fast"
    )
    x = qml.numpy.array(GENERIC_POINT)
    assert compiled(x) == pytest.approx(circuit(x), abs=1e-9)
    np.testing.assert_allclose(qml.grad(compiled)(x), qml.grad(circuit)(x), atol=1e-9)
    classes = {type(op).__name__ for op in qml.workflow.construct_tape(compiled)(x).operations}
    assert (name in classes) == (name in RETAINED)


@pytest.mark.parametrize("name", REJECTED)
def test_unsupported_operator_is_rejected_by_name(name):
    queued = qml.tape.make_qscript(REJECTED[name])().operations
    tape = qml.tape.QuantumScript([qml.H(0), *(queued or [REJECTED[name]()])], [qml.probs([0])])
    with pytest.raises(khk.InputError, match=name):
        compile_circuit(tape, effort="fast")
    assert compile_unitaries(tape)[0][0].operations[-1] is tape.operations[-1]
