"""Turn a list of operations into gates, and let neighbours share the work on their controls.

The AND of the controls that a run of operations has in common goes to a clean ancilla, and the
run is lowered again under that one control. On the entries of a table this is unary iteration:
the gates that uncompute one AND and compute the next merge to a single CNOT.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from khk_compile.ir import Factor, Opaque, PauliRotation
from khk_compile.ir.circuits import invert_factors
from khk_compile.synthesis.controlled.operations import Controls, Operation
from khk_compile.synthesis.controlled.primitives import (
    Ancillas,
    build_conjunction,
    build_flip,
    conjugate,
)
from khk_compile.synthesis.controlled.shared_controls import (
    build_group,
    build_table,
    is_table_entry,
)

_MAX_ADDRESS_QUBITS = 12
_MAX_SKIPPED_OPERATIONS = 256  # between two members of a run
_MAX_ANCILLAS = 128  # of each kind, for one gate; it bounds the recursion depth
_MAX_RECOMPUTED_CONTROLS = 5  # with more, two flips cost more than one AND that they share


@dataclass(frozen=True)
class Lowering:
    """A converter from annotated operations to factors without controls.

    Attributes:
        list_neighbours: Returns the other qubits that a gate on some qubits can reach, nearest
            first.
        is_shallow: As in `Ancillas`.
        is_routed: As in `Ancillas`.
    """

    list_neighbours: Callable[[tuple[int, ...]], Sequence[int]]
    is_shallow: bool
    is_routed: bool

    def lower_circuit(
        self, operations: Sequence[Operation], undone_pairs: Sequence[tuple[int, int]]
    ) -> list[Factor]:
        """Return the factors of `operations`. Flips in `undone_pairs` may differ by a diagonal."""
        replacements: dict[int, list[Factor]] = {}
        for start, stop in undone_pairs:
            if _should_relax(operations, start, stop):
                controls, flip, *_ = operations[start]
                ancillas = Ancillas(is_shallow=self.is_shallow)
                replacements[start] = build_flip(controls, flip.qubits[0], ancillas)
                replacements[stop] = invert_factors(replacements[start])
        expanded: list[Operation] = []
        for index, operation in enumerate(operations):
            gates = replacements.get(index)
            expanded += [operation] if gates is None else [Operation((), gate) for gate in gates]
        return self._lower_operations(expanded)

    def _lower_operations(self, operations: Sequence[Operation]) -> list[Factor]:
        """Return the factors of `operations`, with multiplexers where those are shorter."""
        gates: list[Factor] = []
        pending: list[Operation] = []
        for address, group in groupby(operations, _get_address):
            entries = list(group)
            state_count = len({frozenset(entry.controls) for entry in entries})
            if not address or state_count < max(2, 2 ** len(address) / (4 * len(address))):
                pending += entries
                continue
            candidates = self._lower_runs(entries), build_table(entries, address)
            gates += self._lower_runs(pending) + min(candidates, key=estimate_cnots)
            pending = []
        return gates + self._lower_runs(pending)

    def _lower_runs(self, operations: Sequence[Operation]) -> list[Factor]:
        """Return the factors of `operations`, with one AND for each run where that is shorter."""
        gates: list[Factor] = []
        for run, common in _split_runs(operations):
            members = [op for op in run if common and set(common) <= set(op.controls)]
            clean: Sequence[int] = ()
            if len(members) > 1:
                used_qubits = {qubit for operation in run for qubit in operation.qubits}
                clean = self._find_ancillas(run[0], [qubit for qubit, _ in common]).clean
                clean = [qubit for qubit in clean if qubit not in used_qubits]
            candidates = [self._share_controls(run, common, clean)] if clean else []
            if not clean or not 3 < max(len(op.controls) for op in run) <= len(clean) + 1:
                candidates.append(self._lower_groups(run))
            gates += min(candidates, key=estimate_cnots)
        return gates

    def _share_controls(
        self, run: Sequence[Operation], common: Controls, clean: Sequence[int]
    ) -> list[Factor]:
        """Return the factors of `run`, with the AND of the `common` controls on a clean qubit."""
        if len(common) <= 3 or len(clean) == 1:
            prefix = build_flip(common, clean[0], Ancillas(is_shallow=self.is_shallow))
            flag = clean[0], 1
        else:
            needed_count = max(len(op.controls) for op in run) - len(common)
            workspace = [(qubit, 0) for qubit in clean[: max(2, len(clean) - needed_count)]]
            prefix, (flag,) = build_conjunction(common, workspace, 1, self.is_shallow)
        still_clean = frozenset(clean).difference(q for gate in prefix for q in gate.qubits)
        inner = []
        for operation in run:
            others = tuple(control for control in operation.controls if control not in common)
            controls = (flag, *others) if others != operation.controls else others
            inner.append(operation._replace(controls=controls, clean=still_clean))
        return conjugate(self._lower_operations(inner), prefix)

    def _lower_groups(self, operations: Sequence[Operation]) -> list[Factor]:
        """Return the factors of `operations`, where only equal controls share work."""
        groups: list[list[Operation]] = []
        for operation in operations:
            controls = groups[-1][0].controls if groups else ()
            keeps_controls = dict(controls).keys().isdisjoint(operation.targets)
            if groups and keeps_controls and operation.controls in ((), controls):
                groups[-1].append(operation)
            else:
                groups.append([operation])
        gates: list[Factor] = []
        for group in groups:
            clean = group[0].clean.difference(q for op in group for q in op.targets)
            context = group[0]._replace(clean=clean)
            gates += build_group(group, partial(self._find_ancillas, context))
        return gates

    def _find_ancillas(self, operation: Operation, qubits: Sequence[int]) -> Ancillas:
        """Return the ancillas for a gate on `qubits` at the time of `operation`."""
        others = [q for q in self.list_neighbours(tuple(qubits)) if q not in operation.reserved]
        clean = [qubit for qubit in others if qubit in operation.clean]
        return Ancillas(
            clean[:_MAX_ANCILLAS], others[:_MAX_ANCILLAS], self.is_shallow, self.is_routed
        )


def _should_relax(operations: Sequence[Operation], start: int, stop: int) -> bool:
    """Return whether the flips at `start` and `stop` gain more from a diagonal than by sharing."""
    controls = operations[start].controls
    if len(controls) < 2:
        return False
    qubits = {qubit for qubit, _ in controls}
    for index in (start - 1, start + 1, stop - 1, stop + 1):
        if 0 <= index < len(operations) and {q for q, _ in operations[index].controls} == qubits:
            return False
    if len(controls) <= _MAX_RECOMPUTED_CONTROLS or len(operations[start].clean) < 3:
        return True
    run, common = next(_split_runs(operations[start : stop + 1]))
    return len(run) <= stop - start or len(common) < len(controls)


def _get_address(operation: Operation) -> tuple[int, ...]:
    """Return the control qubits if `operation` can be an entry of a table, and else ()."""
    if not 0 < len(operation.controls) <= _MAX_ADDRESS_QUBITS or not is_table_entry(operation):
        return ()
    return tuple(sorted(qubit for qubit, _ in operation.controls))


def _split_runs(operations: Sequence[Operation]) -> Iterator[tuple[Sequence[Operation], Controls]]:
    """Yield runs of `operations`, each with the two or more controls that its members share.

    Other operations of a run do not touch those qubits. A single operation is a run too.
    """
    start = 0
    while start < len(operations):
        common = operations[start].controls
        stop = index = start + 1
        while len(common) > 1 and index < min(len(operations), stop + _MAX_SKIPPED_OPERATIONS):
            operation = operations[index]
            index += 1
            controls = set(operation.controls)
            if len(shared := tuple(control for control in common if control in controls)) > 1:
                common = shared
                stop = index
            elif isinstance(operation.factor, Opaque) or dict(common).keys() & operation.qubits:
                break
        yield operations[start:stop], common
        start = stop


def estimate_cnots(factors: Sequence[Factor]) -> int:
    """Return about the number of CNOTs that the output of `Lowering` takes."""
    count = 0
    for factor in factors:
        width = len(factor.qubits)
        if isinstance(factor, PauliRotation):
            count += 2 * (width - 1)
        elif width > 2:
            count += 6 * 4 ** (width - 3)
        elif width == 2:
            count += 1
    return count
