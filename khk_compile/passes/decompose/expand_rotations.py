"""Pauli rotations as ladders of CNOTs."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.gates.cz import CX
from khk_compile.ir import Block, Factor, FactorDAG, PauliRotation
from khk_compile.ir.factors import make_block
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.stack import Stack
from khk_compile.synthesis.two_qubit.symbolic import TO_Z, lower_commuting_rotations


def expand_rotations(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Write each `PauliRotation` as Blocks on one and two qubits.

    A symbolic rotation keeps a rotation about Z or ZZ in its middle. Consecutive commuting
    rotations on one pair, such as XX and YY, share their two-qubit gates.

    Args:
        dag: Any DAG.
        options: Its `gate` determines how rotations share gates.

    Returns:
        A DAG with the same matrix.

    >>> expand_rotations(FactorDAG(3, [PauliRotation((0, 1, 2), "ZZZ", 0.1)]))
    <FactorDAG: 3 qubits, 3 Block>
    """
    # A numeric rotation on a pair may share the gates of a symbolic one.
    max_width = 1 if dag.parameters else 2
    rewrite = TrustedRewrite(dag)
    for stack in dag.stacks_of(PauliRotation):
        is_dense_numeric = not stack.traits["slopes"] and "I" not in stack.traits["word"]
        if is_dense_numeric and stack.width <= max_width:
            rewrite.replace(stack.nodes, [Stack.of(Block, stack.qubits, stack.matrices())])
    if not (dag := rewrite.finish()).stacks_of(PauliRotation):
        return dag
    factors: list[Factor] = []
    for group in _group_rotations(dag.factors):
        if not isinstance(group, list):
            factors.append(group)
        elif len(group) == 1 or options.native_gate.has_angle:
            factors += (gate for rotation in group for gate in _build_ladder(rotation))
        else:
            for gate in lower_commuting_rotations(group, options):
                factors += _build_ladder(gate) if isinstance(gate, PauliRotation) else [gate]
    return TrustedRewrite(dag).replace_all(factors).finish()


def _group_rotations(factors: Sequence[Factor]) -> list[Factor | list[PauliRotation]]:
    """Return `factors` with each Pauli rotation in a list.

    Consecutive rotations on a pair share a list if the first is symbolic and they differ in both
    Paulis.
    """
    groups: list[Factor | list[PauliRotation]] = []
    open_groups: dict[int, list[PauliRotation] | None] = {}
    for factor in factors:
        if not isinstance(factor, PauliRotation):
            groups.append(factor)
            open_groups.update(dict.fromkeys(factor.qubits))
            continue
        rotation = _strip_identities(factor)
        qubits, is_pair = rotation.qubits, len(rotation.qubits) == 2
        group = open_groups.get(qubits[0]) if is_pair else None
        if not (
            group and group is open_groups.get(qubits[1]) and _has_distinct_paulis(rotation, group)
        ):
            groups.append(group := [])
        group.append(rotation)
        open_groups.update(dict.fromkeys(qubits, group if is_pair and group[0].slopes else None))
    return groups


def _strip_identities(rotation: PauliRotation) -> PauliRotation:
    """Return `rotation` without its identity Paulis and, on a pair, with the lower qubit first."""
    entries = [
        entry for entry in zip(rotation.qubits, rotation.word, strict=True) if entry[1] != "I"
    ]
    entries = sorted(entries) if len(entries) == 2 else entries or [(rotation.qubits[0], "I")]
    qubits, word = zip(*entries, strict=True)
    return make_rotation(qubits, "".join(word), rotation.angle)


def _has_distinct_paulis(rotation: PauliRotation, group: Sequence[PauliRotation]) -> bool:
    """Return whether `rotation` differs on both qubits from every rotation in `group`."""
    return all(other.word[index] != rotation.word[index] for other in group for index in (0, 1))


def _build_ladder(rotation: PauliRotation) -> Iterator[Factor]:
    """Yield `rotation` as basis changes and a CNOT ladder around a Z or ZZ rotation."""
    qubits = rotation.qubits
    if len(qubits) <= 2 and not rotation.slopes:
        yield make_block(qubits, rotation.unitary())
        return
    paulis = zip(qubits, rotation.word, strict=True)
    prefix = [make_block((qubit,), TO_Z[pauli]) for qubit, pauli in paulis if pauli in TO_Z]
    prefix += [make_block(pair, CX.matrix) for pair in pairwise(qubits[:-1])]
    word = "I" if rotation.word == "I" else "Z" * len(qubits[-2:])
    middle = make_rotation(qubits[-2:], word, rotation.angle)
    yield from prefix
    yield middle if rotation.slopes else make_block(middle.qubits, middle.unitary())
    yield from reversed(prefix)
