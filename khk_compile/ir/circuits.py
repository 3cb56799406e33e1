"""Functions on lists of factors, and queries on a whole DAG."""

from collections.abc import Iterable, Sequence

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.controlled import Controlled
from khk_compile.ir.dag import FactorDAG
from khk_compile.ir.factors import Block, Factor, make_block
from khk_compile.ir.opaque import Opaque
from khk_compile.ir.pauli_rotation import PauliRotation, make_rotation
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.stack import Stack
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.tensors import apply_matrix

_EMPTY_DAG = FactorDAG(1)


def needs_coupling(factor: Factor) -> bool:
    """Return whether `factor` acts on several qubits that must be connected on a device."""
    return len(factor.qubits) > 1 and (not isinstance(factor, Opaque) or factor.needs_coupling)


def count_used_qubits(dag: FactorDAG) -> int:
    """Return the number of qubits on which a factor acts."""
    wires = dag.table.wires
    return len(np.unique(wires[wires >= 0]))


def build_dag(num_qubits: int, factors: Iterable[Factor]) -> FactorDAG:
    """Return `FactorDAG(num_qubits, factors)` without its checks."""
    return TrustedRewrite(_EMPTY_DAG).resize(num_qubits).replace_all(factors).finish()


def with_traded_fidelity(dag: FactorDAG, fidelity: float) -> FactorDAG:
    """Return `dag` with `fidelity` as the lower bound in `report.traded`."""
    return dag.with_report(traded=dag.report.traded._replace(fidelity=fidelity))


def convert_to_blocks(dag: FactorDAG, min_width: int = 1) -> FactorDAG:
    """Return `dag` with each factor on at least `min_width` qubits converted to a Block.

    A factor without a matrix is not converted.
    """
    rewrite = TrustedRewrite(dag)
    if any(_needs_conversion(store, min_width) for store in dag.table.stores):
        for stack in dag.stacks:
            if _needs_conversion(stack, min_width):
                rewrite.replace(stack.nodes, [Stack.of(Block, stack.qubits, stack.matrices())])
    return rewrite.finish()


def _needs_conversion(stack: Stack, min_width: int) -> bool:
    return stack.kind is not Block and stack.kind.HAS_MATRIX and stack.width >= min_width


def apply_factors(factors: Iterable[Factor], columns: ComplexArray) -> ComplexArray:
    """Apply `factors` in time order to `columns`, which is a state vector or a matrix."""
    for factor in factors:
        columns = apply_matrix(factor.unitary(), factor.qubits, columns)
    return columns


def invert_to_blocks(factors: Sequence[Factor]) -> list[Block]:
    """Return the inverse of `factors` as Blocks in time order."""
    return [make_block(factor.qubits, dagger(factor.unitary())) for factor in reversed(factors)]


def invert_factors(factors: Sequence[Factor]) -> list[Factor]:
    """Return the inverse of `factors`, which hold no `Evolution`, in time order."""
    inverses: list[Factor] = []
    for factor in reversed(factors):
        if factor.HAS_MATRIX:
            inverses.append(make_block(factor.qubits, factor.unitary().conj().T))
        elif isinstance(factor, Controlled):
            inverses.append(factor.with_body(invert_factors(factor.body)))
        elif isinstance(factor, PauliRotation):
            inverses.append(make_rotation(factor.qubits, factor.word, -factor.angle))
        else:
            raise InputError(f"factors must be gates, got an {type(factor).__name__}")
    return inverses


def inline_circuit(circuit: FactorDAG, qubits: Sequence[int]) -> list[Factor]:
    """Return the factors of `circuit` mapped to `qubits`, preceded by its phase as a Block."""
    phase_block = make_block((qubits[0],), np.exp(1j * circuit.phase) * np.eye(2))
    return [
        phase_block,
        *(factor.map_qubits(qubits) for factor in convert_to_blocks(circuit).factors),
    ]


def get_max_block_width(dag: FactorDAG) -> int:
    """Return the qubit count of the widest Block in `dag`, or 0 if it has none."""
    return max((store.width for store in dag.table.stores if store.kind is Block), default=0)
