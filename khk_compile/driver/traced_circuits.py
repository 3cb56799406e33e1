"""A circuit for a traced or trainable matrix: fixed gates, and differentiable angles."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from khk_compile.core.goal import Goal
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.validation import check_coupling, project_to_unitary
from khk_compile.driver.compilation import compile_source, matrix_to_dag, resolve_pipeline
from khk_compile.driver.pipeline import DEFAULT_PIPELINE
from khk_compile.driver.skeletons import Skeleton
from khk_compile.errors import InputError
from khk_compile.gates import GateChoice
from khk_compile.ir import FactorDAG
from khk_compile.ir.gates import ROTATION_NAME
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits, dagger
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.passes import verify
from khk_compile.synthesis.numerical.derivative import (
    MAX_GRADIENT_QUBITS,
    build_gradient_template,
    fit_differentiable,
)
from khk_compile.target.coupling import Edges, get_edges


class TracedCircuit:
    """A skeleton for a matrix whose value is not known yet, and the map from a value to angles.

    Up to 4 qubits the angles have a derivative. Above 4, the skeleton is that of the closed form.

    Args:
        num_qubits: The number of qubits of the matrix.
        options: As in `synthesize`. The skeleton depends on the gate and the coupling alone.
        needs_derivative: If False, a two-qubit matrix gets the closed form, which is shorter.

    Raises:
        InputError: The coupling does not fit, or the pipeline is not the default.

    >>> circuit = TracedCircuit(2, Options())
    >>> circuit.compute_angles(np.eye(4)).shape, circuit.compute_jacobian(np.eye(4)).shape
    ((37,), (37, 2, 4, 4))
    """

    def __init__(self, num_qubits: int, options: Options, needs_derivative: bool = True) -> None:
        check_coupling(options.coupling, num_qubits)
        if resolve_pipeline(options.pipeline) != DEFAULT_PIPELINE:
            raise InputError(
                "a pipeline cannot run on a trainable or traced matrix, whose gates are chosen"
                " before its value is known; make the matrix constant, or leave the pipeline out"
            )
        self._num_qubits = num_qubits
        self._input_atol = options.input_atol
        self._options = replace(options, fixed_layout=True, gate_error=None)
        self._is_closed_form = num_qubits > MAX_GRADIENT_QUBITS or (
            num_qubits == 2 and not needs_derivative
        )
        self.skeleton = _build_skeleton(
            num_qubits, options.gate, get_edges(options), self._is_closed_form
        )

    def require_derivative(self) -> None:
        """Raise InputError if the skeleton is the closed form, whose angles have no derivative."""
        if self._num_qubits > MAX_GRADIENT_QUBITS:
            raise InputError(
                f"gradients through the decomposition work up to {MAX_GRADIENT_QUBITS} qubits, but"
                f" this matrix is trainable and has {self._num_qubits}; make it constant, or"
                " differentiate it by backpropagation without decomposing it"
            )
        if self._is_closed_form:
            raise InputError(
                "this two-qubit matrix was first traced without a gradient, so its gates have none;"
                " use jax.jit(jax.grad(function)) in place of jax.grad(jax.jit(function))"
            )

    def compute_angles(self, matrix: Any) -> RealArray:
        """Return the angles with which `skeleton` implements `matrix`, followed by the phase."""
        source = matrix_to_dag(matrix, self._input_atol)
        if self._is_closed_form:
            return self._extract_angles(compile_source(source, self._options))
        unitary = source.stacks[0].values[0]
        dag, frame, _ = self._fit_nonsingular(unitary)
        if frame is None:
            context = PassContext.start(self._options, goal=Goal(target=unitary))
            return self._extract_angles(verify(dag, context))
        return np.append(spinors.to_euler_angles(frame), Skeleton.from_dag(dag)[1])

    def compute_jacobian(self, matrix: Any) -> RealArray:
        """Return the derivative of the angles by Re and Im of `matrix`, shape (angles, 2, d, d)."""
        self.require_derivative()
        _, frame, jacobian = self._fit_nonsingular(project_to_unitary(matrix, self._input_atol)[0])
        if frame is None:
            return jacobian
        complex_jacobian = (jacobian[:, 0] + 1j * jacobian[:, 1]) @ spinors.to_matrices(frame)
        real_jacobian = np.stack([complex_jacobian.real, complex_jacobian.imag], axis=1)
        return np.concatenate([np.zeros((3, 2, 2, 2)), real_jacobian])

    def _extract_angles(self, circuit: FactorDAG) -> RealArray:
        """Return the angles of `circuit`; raise InputError unless it has `self.skeleton`."""
        skeleton, angles = Skeleton.from_dag(circuit)
        if skeleton != self.skeleton:
            raise InputError(
                "with this native gate, the list of gates depends on the value of a traced matrix;"
                " make the matrix constant"
            )
        return angles

    def _fit_nonsingular(
        self, unitary: ComplexArray
    ) -> tuple[FactorDAG, ComplexArray | None, RealArray]:
        """Return the circuit fitted to `unitary`, the spinor of a frame or None, and the Jacobian.

        On one qubit, the circuit and the Jacobian are those of the remainder after the frame. That
        is a constant rotation, which keeps the Euler angles away from their singularities.
        """
        frame = None
        if count_qubits(unitary) == 1:
            frames = spinors.from_rotation("y", np.array([0, 1, 2]) * np.pi / 4)
            remainders = unitary @ dagger(spinors.to_matrices(frames))
            best_index = np.abs(remainders[:, 0, 0] * remainders[:, 1, 0]).argmax()
            frame, unitary = frames[best_index], remainders[best_index]
        options = self._options
        dag, jacobian = _fit_cached(
            unitary.tobytes(), options.gate, get_edges(options), options.seed
        )
        return dag, frame, jacobian


@lru_cache(maxsize=32)  # a framework asks for the angles and for the derivative separately
def _fit_cached(
    entries: bytes, gate: GateChoice, edges: Edges, seed: int
) -> tuple[FactorDAG, RealArray]:
    """Return the fitted circuit and its Jacobian for the unitary whose bytes are `entries`."""
    flat = np.frombuffer(entries, dtype=complex)
    unitary = flat.reshape(int(np.sqrt(len(flat))), -1).copy()
    template = build_gradient_template(count_qubits(unitary), gate, edges)
    with single_blas_thread():
        fit, jacobian = fit_differentiable(unitary, template, seed)
    return fit.to_dag(), jacobian


@lru_cache(maxsize=32)
def _build_skeleton(
    num_qubits: int, gate: GateChoice, edges: Edges, is_closed_form: bool
) -> Skeleton:
    """Return the skeleton that implements every matrix on `num_qubits` qubits."""
    if num_qubits == 1:
        return Skeleton(((ROTATION_NAME, (0,)),) * 2)
    if not is_closed_form:
        template = build_gradient_template(num_qubits, gate, edges)
        dag = template.to_dag(template.sample_rotations(np.random.default_rng(0)))
    else:
        options = Options(gate=gate, coupling=edges, fixed_layout=True)
        dag = compile_source(matrix_to_dag(np.eye(2**num_qubits)), options)
    return Skeleton.from_dag(dag)[0]
