"""Move the last Clifford gates of a circuit into the classical processing of its results.

A gate such as a CNOT before two measurements only permutes their outcomes. So each result is the
parity of some results of the circuit without it.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Factor, FactorDAG, Opaque
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.passes.optimize.drop_unobserved import (
    PAIR_PAULIS,
    Axes,
    build_axis_changes,
    list_final_axes,
    propagate_axes,
)
from khk_compile.pauli.matrices import compute_pauli_coefficients
from khk_compile.tolerances import NEGLIGIBLE


def extract_parities(
    dag: FactorDAG, context: PassContext, qubits: Collection[int]
) -> tuple[FactorDAG, PassContext, dict[int, set[int]]]:
    """Remove the last gates on `qubits` that only permute the results of the goal's `final_bases`.

    Returns:
        The DAG; the context, in which a qubit that had the basis "I" may have "Z"; and for each
        observed qubit, the qubits whose results have its former result as their parity.
    """
    bases = dict(context.goal.final_bases or {})
    axes = list_final_axes(dag, context)
    parities = {qubit: {qubit} for qubit, basis in bases.items() if basis != "I"}
    open_qubits = {qubit for qubit in qubits if len(axes[qubit]) < 3}  # no wide gate follows
    factors: list[Factor] = []
    for factor in reversed(dag.factors):
        later_axes = [axes[qubit] for qubit in factor.qubits]
        replacement = propagate_axes(factor, axes, context)
        is_pair = factor.HAS_MATRIX and len(factor.qubits) == 2
        is_retained = replacement is None or any(len(f.qubits) > 1 for f in replacement)
        is_last = is_pair and is_retained and open_qubits.issuperset(factor.qubits)
        if is_last and (permutation := _read_permutation(factor.unitary(), later_axes)):
            earlier_axes, sources = permutation
            replacement = build_axis_changes(factor.qubits, earlier_axes, later_axes)
            for qubit, qubit_axes in zip(factor.qubits, earlier_axes, strict=True):
                axes[qubit] = qubit_axes
                if len(qubit_axes) and bases[qubit] == "I":
                    bases[qubit] = "Z"
            for parity in parities.values():
                _substitute_sources(parity, factor.qubits, sources)
            is_retained = False
        is_transparent = (isinstance(factor, Opaque) and factor.basis == "I") or (
            factor.HAS_MATRIX and len(factor.qubits) == 1
        )
        if is_retained and not is_transparent:
            open_qubits.difference_update(factor.qubits)
        factors += [factor] if replacement is None else replacement
    used_qubits = set().union(*parities.values())
    bases = {qubit: basis if qubit in used_qubits else "I" for qubit, basis in bases.items()}
    context = replace(context, goal=replace(context.goal, final_bases=bases))
    return TrustedRewrite(dag).replace_all(factors[::-1]).finish(), context, parities


def _read_permutation(
    matrix: ComplexArray, later_axes: list[Axes]
) -> tuple[list[Axes], list[list[int]]] | None:
    """Return axes before the 4×4 `matrix`, and which of them each later axis is the product of.

    Return None if there are no such axes, or if an observed qubit would become unobserved.
    """
    operators = np.einsum("qk,qkij->qij", [axes.sum(axis=0) for axes in later_axes], PAIR_PAULIS)
    images = compute_pauli_coefficients(dagger(matrix) @ operators @ matrix).real.reshape(2, 4, 4)
    vectors = [np.zeros(3), np.zeros(3)]
    sources: list[list[int]] = [[], []]
    for index in sorted(range(2), key=lambda k: np.linalg.norm(images[k][1:, 1:])):
        image = images[index]
        if np.linalg.norm(block := image[1:, 1:]) > 0.5:
            if not (vectors[0].any() or vectors[1].any()):
                vectors[0] = np.linalg.svd(block)[0][:, 0]
            if vectors[0].any():
                vectors[1] = vectors[1] if vectors[1].any() else vectors[0] @ block
            else:
                vectors[0] = block @ vectors[1]
            sources[index] = [0, 1]
        elif image.any():
            source = int(np.linalg.norm(image[0, 1:]) > 0.5)
            vectors[source] = image[0, 1:] if source else image[1:, 0]
            sources[index] = [source]
    for image, indices in zip(images, sources, strict=True):
        first, second = (np.r_[0, vectors[k]] if k in indices else np.eye(4)[0] for k in range(2))
        if indices and np.abs(image - np.outer(first, second)).max() > NEGLIGIBLE:
            return None
    earlier_axes = [vector[None][: int(vector.any())] for vector in vectors]
    is_lost = any(len(a) < len(b) for a, b in zip(earlier_axes, later_axes, strict=True))
    return None if is_lost else (earlier_axes, sources)


def _substitute_sources(
    parity: set[int], qubits: tuple[int, ...], sources: list[list[int]]
) -> None:
    """Replace each of `qubits` in `parity` by the sum of its `sources`, which index `qubits`."""
    terms = [indices for qubit, indices in zip(qubits, sources, strict=True) if qubit in parity]
    parity.difference_update(qubits)
    for indices in terms:
        parity ^= {qubits[index] for index in indices}
