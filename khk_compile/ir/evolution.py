"""The factor for the time evolution under a Pauli sum, which may be wider than any matrix."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.ir.parameters import Angle, ScalarFactor, Slopes, require_bound
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.pauli.matrices import build_sparse_sum
from khk_compile.pauli.sums import PauliSum, to_term_arrays

ORDERS = (1, 2, 4, 6, 8)


@dataclass(frozen=True, eq=False)
class Evolution(ScalarFactor):
    """exp(-i time H), which `compile_dag` compiles as `khk_compile.evolve` does.

    Args:
        qubits: One for each position in the Pauli words.
        hamiltonian: A `PauliSum`, or an argument that `PauliSum` accepts.
        time: A number, or an affine expression in `Parameter`s.
        steps: If given, use a product formula with this many steps, regardless of its error.
        order: The order of the product formula: 1, or an even number up to 8.

    Raises:
        InputError: An argument is invalid.

    >>> Evolution((0, 3), {"ZZ": 0.5}, np.pi).unitary().diagonal().imag
    array([-1.,  1.,  1., -1.])
    """

    hamiltonian: PauliSum
    time: Angle
    steps: int | None = None
    order: int | None = None
    slopes: Slopes = field(default=(), repr=False)

    ARRAY = "time"

    def __post_init__(self) -> None:
        if not isinstance(self.hamiltonian, PauliSum):
            vars(self).update(hamiltonian=PauliSum(self.hamiltonian))
        super().__post_init__()
        vars(self).update(
            steps=self.steps and int(self.steps), order=self.order and int(self.order)
        )

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        steps = traits["steps"]
        order = traits["order"]
        hamiltonian_width = traits["hamiltonian"].num_qubits
        if hamiltonian_width != width:
            raise InputError(
                f"the Hamiltonian acts on {hamiltonian_width} qubits, but {width} were given"
            )
        if steps is not None and not (_is_integer(steps) and steps > 0):
            raise InputError(f"steps must be a positive integer, got {steps!r:.60}")
        if order is not None and not (_is_integer(order) and order in ORDERS):
            raise InputError(f"order must be one of {ORDERS}, got {order!r:.60}")
        return ()

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        """Return the exact evolution for each time in `values`, even if `steps` is set."""
        require_bound(traits["slopes"])
        if (width := traits["hamiltonian"].num_qubits) > MAX_QUBITS:
            raise InputError(
                f"an Evolution on {width} qubits has no matrix: the limit is {MAX_QUBITS} qubits;"
                " compile_dag turns it into gates"
            )
        eigenvalues, eigenvectors = np.linalg.eigh(
            build_sparse_sum(*to_term_arrays(traits["hamiltonian"])).toarray()
        )
        matrices: ComplexArray = (
            eigenvectors * np.exp(-1j * values[:, None, None] * eigenvalues) @ dagger(eigenvectors)
        )
        return matrices


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
