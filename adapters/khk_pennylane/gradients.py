"""Compute a circuit's angles as a differentiable function in autograd, JAX and PyTorch.

The angles and their Jacobian are custom primitives of the matrix's real and imaginary parts.
Differentiating the Jacobian raises InputError, so a second derivative is never silently wrong.
Each framework is imported only when the matrix is one of its arrays.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pennylane as qml

from khk_compile import InputError
from khk_compile.api import TracedCircuit

HostFunction = Callable[[Any], Any]  # a function of NumPy arrays


def compute_traced_angles(matrix: Any, circuit: TracedCircuit) -> Any:
    """Return the angles of `circuit` for `matrix`, as an array of the same framework.

    `matrix` has shape (..., d, d), and the result has shape (..., angles).
    """
    interface = qml.math.get_interface(matrix)
    if interface not in _TRACERS_BY_INTERFACE:
        raise InputError(f"a trainable matrix must use autograd, JAX or PyTorch, got {interface}")
    return _TRACERS_BY_INTERFACE[interface](matrix, circuit)


def _vectorize_on_host(function: HostFunction) -> HostFunction:
    """Map `function` of one matrix over real and imaginary parts with shape (..., 2, d, d)."""

    def apply_to_parts(parts: Any) -> Any:
        parts = np.asarray(parts)
        matrices = parts[..., 0, :, :] + 1j * parts[..., 1, :, :]
        results = np.array([function(m) for m in matrices.reshape(-1, *matrices.shape[-2:])])
        return results.reshape(*matrices.shape[:-2], *results.shape[1:]).astype(parts.dtype)

    return apply_to_parts


def _reject_second_derivative(*_: Any) -> NoReturn:
    raise InputError(
        "second derivatives through the decomposition are not supported, only first-order ones;"
        " compute them by backpropagation without decomposing the matrix"
    )


def _trace_with_autograd(matrix: Any, circuit: TracedCircuit) -> Any:
    import autograd.numpy as anp
    from autograd.extend import defjvp, defvjp, primitive
    from autograd.tracer import isbox

    angles, derivative = (
        primitive(_vectorize_on_host(f)) for f in (circuit.compute_angles, circuit.compute_jacobian)
    )

    def make_vjp(_: Any, parts: Any) -> Any:
        circuit.require_derivative()
        return lambda g: anp.sum(g[..., None, None, None] * derivative(parts), axis=-4)

    def compute_jvp(g: Any, _: Any, parts: Any) -> Any:
        return anp.sum(derivative(parts) * g[..., None, :, :, :], axis=(-3, -2, -1))

    defvjp(angles, make_vjp)
    defjvp(angles, compute_jvp)
    defvjp(derivative, _reject_second_derivative)
    defjvp(derivative, _reject_second_derivative)
    matrix = matrix * np.complex128(1)
    result = angles(anp.stack([anp.real(matrix), anp.imag(matrix)], axis=matrix.ndim - 2))
    return result if isbox(result) else qml.numpy.array(result, requires_grad=True)


def _trace_with_jax(matrix: Any, circuit: TracedCircuit) -> Any:
    import jax
    import jax.numpy as jnp

    parts = jnp.stack([jnp.real(matrix), jnp.imag(matrix)], axis=-3) * 1.0

    def create_callback(function: HostFunction, trailing_shape: tuple[int, ...]) -> Any:
        shape = jax.ShapeDtypeStruct(
            (*parts.shape[:-3], circuit.skeleton.angle_count, *trailing_shape), parts.dtype
        )
        host_function = _vectorize_on_host(function)
        return jax.custom_jvp(
            lambda x: jax.pure_callback(host_function, shape, x, vmap_method="sequential")
        )

    angles = create_callback(circuit.compute_angles, ())
    derivative = create_callback(circuit.compute_jacobian, parts.shape[-3:])

    def compute_jvp(primals: Any, tangents: Any) -> Any:
        circuit.require_derivative()
        return angles(*primals), jnp.einsum("...kpij,...pij->...k", derivative(*primals), *tangents)

    angles.defjvp(compute_jvp)
    derivative.defjvp(_reject_second_derivative)
    return angles(parts)


def _trace_with_torch(matrix: Any, circuit: TracedCircuit) -> Any:
    import torch

    def create_autograd_function(function: HostFunction, backward: Callable[..., Any]) -> Any:
        def forward(context: Any, parts: Any) -> Any:
            context.save_for_backward(parts)
            result = _vectorize_on_host(function)(parts.detach().cpu().numpy())
            return torch.as_tensor(result, device=parts.device)

        methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
        return type("CircuitAngles", (torch.autograd.Function,), methods)

    def backward(context: Any, g: Any) -> Any:
        derivative = create_autograd_function(
            circuit.compute_jacobian, _reject_second_derivative
        ).apply(*context.saved_tensors)
        return torch.einsum("...k,...kpij->...pij", g, derivative)

    matrix = matrix.to(torch.complex128)
    parts = torch.stack([matrix.real, matrix.imag], dim=-3)
    return create_autograd_function(circuit.compute_angles, backward).apply(parts)


_TRACERS_BY_INTERFACE = {
    "autograd": _trace_with_autograd,
    "jax": _trace_with_jax,
    "torch": _trace_with_torch,
}
