"""Convert Cartan factors to multiplexers, without adding gates."""

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, CartanFactor, FactorDAG, Multiplexer, Rewrite, Stack
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.wires import Wires, find_common_neighbour, find_rows_on_qubits
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, dagger, get_diagonals
from khk_compile.pauli.cartan_words import CARTAN_AXIS, build_clifford_frame, coefficients_to_angles


def absorb_frames(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Write each CartanFactor as B · Multiplexer · B†, and multiply B into adjacent Blocks.

    If no Block on the same qubits is adjacent, B becomes a separate Block. A Z rotation of the
    last qubit just before exp(f), the factor K-tilde, is added to the multiplexer's angles.

    Args:
        dag: Any DAG.
        options: Not used.

    Returns:
        A DAG with the same matrix.

    >>> import numpy as np
    >>> import khk_compile as khk
    >>> absorb_frames(khk.decompose(np.eye(8))).counts
    {'Block': 4, 'Multiplexer': 3}
    """
    if not dag.stacks_of(CartanFactor):
        return dag
    wires, rewrite = Wires(dag.stacks), TrustedRewrite(dag)
    blocks = {stack.width: stack for stack in dag.stacks_of(Block)}
    updated: dict[int, ComplexArray] = {}
    for factors in dag.stacks_of(CartanFactor):
        controls, axis = factors.qubits[:, :-1], CARTAN_AXIS[factors.traits["algebra"]]
        width = factors.width - 1
        frame = build_clifford_frame(width)
        predecessors = wires.find_predecessors(factors)
        angles = coefficients_to_angles(factors.values)
        if axis == "z" and 1 in blocks:
            angles += _extract_z_rotations(blocks[1], predecessors[:, -1], rewrite)[:, None]

        earlier_rows = later_rows = np.full(len(factors), -1)
        if width in blocks:
            earlier_rows = find_rows_on_qubits(
                blocks[width], find_common_neighbour(predecessors[:, :-1]), controls
            )
            later_rows = find_rows_on_qubits(
                blocks[width],
                find_common_neighbour(wires.find_successors(factors)[:, :-1]),
                controls,
            )
            if width not in updated:
                updated[width] = blocks[width].values.copy()
            matrices = updated[width]
            matrices[earlier_rows[earlier_rows >= 0]] = (
                dagger(frame) @ matrices[earlier_rows[earlier_rows >= 0]]
            )
            matrices[later_rows[later_rows >= 0]] = matrices[later_rows[later_rows >= 0]] @ frame

        missing_masks = 2 * (earlier_rows < 0) + (later_rows < 0)
        for mask in set(missing_masks.tolist()):
            rows = missing_masks == mask
            stacks = [Stack.of(Multiplexer, factors.qubits[rows], angles[rows], axis=axis)]
            frames = np.broadcast_to(frame, (rows.sum(), *frame.shape))
            if mask & 2:
                stacks.insert(0, Stack.of(Block, controls[rows], dagger(frames)))
            if mask & 1:
                stacks.append(Stack.of(Block, controls[rows], frames))
            rewrite.replace(factors.nodes[rows], stacks)
    for width, matrices in updated.items():
        rewrite.replace(blocks[width].nodes, [Stack.of(Block, blocks[width].qubits, matrices)])
    return rewrite.finish()


def _extract_z_rotations(one_qubit_blocks: Stack, nodes: IntArray, rewrite: Rewrite) -> RealArray:
    """Remove those of `nodes` that are diagonal one-qubit Blocks, and return their Z angles."""
    rows = one_qubit_blocks.find_rows(nodes)
    matrices = one_qubit_blocks.values[rows]
    is_diagonal = (rows >= 0) & (matrices[:, 0, 1] == 0) & (matrices[:, 1, 0] == 0)
    phases = np.angle(get_diagonals(matrices)) * is_diagonal[:, None]
    rewrite.remove(nodes[is_diagonal])
    rewrite.multiply_phases(np.exp(1j * phases.mean(axis=1)))
    angles: RealArray = phases[:, 1] - phases[:, 0]
    return angles
