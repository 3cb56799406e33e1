"""Lower a whole circuit to native gates, and verify each block against its matrix."""

from functools import partial

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.errors import AccuracyError
from khk_compile.gates import NativeGate
from khk_compile.ir import Block, FactorDAG, OneQubitGate
from khk_compile.ir.circuits import convert_to_blocks
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.linalg.distinct_rows import decompose_distinct
from khk_compile.linalg.kak import to_local_matrices
from khk_compile.linalg.threads import map_chunks
from khk_compile.passes.lowering.lower_pairs import synthesize_blocks
from khk_compile.passes.lowering.merge_one_qubit_gates import merge_one_qubit_gates
from khk_compile.tolerances import NEGLIGIBLE, ONE_QUBIT_ROUNDING, STABLE_ROUTE_RESIDUAL


def lower_checked_pairs(dag: FactorDAG, options: Options) -> FactorDAG:
    """Lower as `lower_pairs` does, then measure and charge the error of each block's gates.

    Raises:
        AccuracyError: The total error of the gates exceeds the error budget.
    """
    dag = convert_to_blocks(dag, 2)
    rewrite = TrustedRewrite(dag)
    budget = compute_remaining_budget(dag, options)
    errors = np.empty(0)
    for stack in dag.stacks_of(Block, 2):
        results, _ = synthesize_blocks(rewrite, stack, options, budget, decompose_distinct)
        for unitaries, rows, gate, circuits in results:
            arrays = unitaries[rows], circuits.layers, circuits.angles
            phases, distances = map_chunks(partial(_compare_products, gate), *arrays)
            rewrite.multiply_phases(phases / circuits.phases)
            errors = np.append(errors, distances)
    total_error = errors[errors > NEGLIGIBLE].sum()
    max_error = max(budget, options.atol - dag.report.approximation)
    if errors[errors > STABLE_ROUTE_RESIDUAL].sum() > max_error:
        raise AccuracyError(
            f"the two-qubit gates have an error of {total_error:.1e}, above atol = {options.atol:g}"
        )
    return rewrite.charge(total_error).finish()


def _compare_products(
    gate: NativeGate, targets: ComplexArray, layers: ComplexArray, angles: RealArray
) -> tuple[ComplexArray, RealArray]:
    """Return each circuit's phase correction to `targets`, and the spectral errors.

    Negligible errors are omitted, so the second array may be shorter than the first.
    """
    products = to_local_matrices(layers[:, 0])
    for index in range(angles.shape[1]):
        products = gate.build_matrices(angles[:, index]) @ products
        products = to_local_matrices(layers[:, index + 1]) @ products
    phases = np.exp(1j * np.angle(np.einsum("kij,kij->k", products.conj(), targets)))
    differences = phases[:, None, None] * products - targets
    # The Frobenius norm bounds the spectral norm, and needs no SVD.
    differences = differences[~(np.linalg.norm(differences, axis=(1, 2)) <= NEGLIGIBLE)]
    return phases, np.linalg.svd(differences, compute_uv=False)[:, 0]


def tidy_one_qubit_gates(dag: FactorDAG, options: Options) -> FactorDAG:
    """Merge one-qubit gates, and drop those near the identity within the error budget."""
    dag = merge_one_qubit_gates(dag)
    rewrite = TrustedRewrite(dag)
    budget = compute_remaining_budget(dag, options)
    for gates in dag.stacks_of(OneQubitGate):
        a, b = gates.values.T
        errors = np.hypot(a.imag, np.abs(b))
        errors = np.hypot(errors, errors**2)
        # Thousands of tiny rotations can add up, so every error above rounding is charged.
        errors[errors <= ONE_QUBIT_ROUNDING] = 0
        rows = np.flatnonzero(errors <= budget)
        rows = rows[np.argsort(errors[rows], kind="stable")]
        rows = rows[errors[rows].cumsum() <= budget]
        rewrite.remove(gates.nodes[rows])
        rewrite.multiply_phases(np.copysign(1.0, a.real[rows]))
        rewrite.charge(errors[rows].sum())
    return rewrite.finish()
