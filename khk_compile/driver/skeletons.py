"""Circuits as a skeleton of gates and a vector of angles, for batches and traced matrices."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from khk_compile import passes
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.driver.batches import compile_batch
from khk_compile.driver.compilation import compile_source, resolve_pipeline
from khk_compile.driver.pipeline import DEFAULT_PIPELINE
from khk_compile.driver.stages import finish_circuit
from khk_compile.errors import AccuracyError, InputError
from khk_compile.gates import GateKey, NativeGate
from khk_compile.ir import Block, FactorDAG, iterate_gates
from khk_compile.ir.gates import ROTATION_NAME, Gate
from khk_compile.linalg.arrays import RealArray
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template import CircuitTemplate
from khk_compile.optimize.template_fit import UnitaryFitProblem, find_first_fit
from khk_compile.synthesis.numerical.brickwork import build_brickwork, count_brickwork_gates
from khk_compile.target.coupling import get_edges

_EXTRA_GATE_COUNTS = (0, 1, 2, 3, 6)  # a member near the identity needs a longer brickwork
_RESTART_COUNTS = {3: 8, 4: 3}  # by width, for each member and brickwork

# A gate's position: the two-qubit layers before it, its qubits, and its index among such gates.
_Slot = tuple[int, tuple[int, ...], int]


@dataclass(frozen=True)
class Skeleton:
    """The gates of a circuit without their angles.

    A vector of angles holds those of each gate in order, as `iterate_gates` gives them, and then
    the phase.

    Args:
        gates: The name and qubits of each gate, in time order.

    >>> Skeleton((("rot", (0,)), ("cx", (0, 1)))).bind([0.1, 0.2, 0.3, 0.4])
    ([('rot', (0,), (0.1, 0.2, 0.3)), ('cx', (0, 1), ())], 0.4)
    """

    gates: tuple[tuple[GateKey, tuple[int, ...]], ...]

    @staticmethod
    def from_dag(dag: FactorDAG) -> tuple["Skeleton", RealArray]:
        """Return the skeleton of the lowered `dag`, and its vector of angles."""
        gates = list(iterate_gates(dag))
        angles = [angle for _, _, gate_angles in gates for angle in gate_angles]
        return Skeleton(tuple(gate[:2] for gate in gates)), np.array([*angles, dag.phase])

    @property
    def angle_count(self) -> int:
        """The length of a vector of angles."""
        return 1 + sum(_count_angles(name) for name, _ in self.gates)

    def bind(self, angles: Sequence[Any]) -> tuple[list[Gate], Any]:
        """Return the gates with `angles` filled in, and the phase. The angles may be tensors."""
        remaining_angles = iter(angles)
        gates = [
            (name, qubits, tuple(islice(remaining_angles, _count_angles(name))))
            for name, qubits in self.gates
        ]
        return gates, next(remaining_angles)


def _count_angles(name: GateKey) -> int:
    return 3 if name == ROTATION_NAME else int(NativeGate.of(name).has_angle)


def compile_shared_skeleton(
    sources: Sequence[FactorDAG], options: Options
) -> tuple[Skeleton, RealArray]:
    """Compile the matrices or states in `sources` to one skeleton, with different angles.

    The skeleton is that of their individual circuits if these agree, as in a sweep of one
    parameter. Otherwise it is the shortest brickwork that fits them all, or the closed form.

    Args:
        sources: DAGs of one size, from `matrix_to_dag` or `isometry_to_dag`.
        options: As in `synthesize`.

    Returns:
        The skeleton, and a row of angles for each source.

    Raises:
        InputError: The batch is empty, or the pipeline gives its members different gates.

    >>> from khk_compile.api import matrix_to_dag
    >>> sweep = [matrix_to_dag(np.diag([1, 1, 1, np.exp(1j * t)])) for t in (0.1, 0.2)]
    >>> skeleton, angles = compile_shared_skeleton(sweep, Options())
    >>> [name for name, _ in skeleton.gates].count("cx"), len(angles)
    (2, 2)
    """
    if not sources:
        raise InputError("a batch must hold at least one matrix or state, got none")
    context, pipeline = PassContext.start(options), resolve_pipeline(options.pipeline)
    targets = [(source.stacks[0].values[0], source.report.input_distance) for source in sources]
    templates = _build_brickworks(sources[0], context)
    if not context.fixed_layout:
        # A higher effort would only give a matrix a brickwork, so only a state uses that effort.
        member_context = replace(context, effort="fast") if sources[0].stacks_of(Block) else context
        is_brickwork_shorter = (
            templates
            and len(templates[0].pairs) < compile_source(sources[0], member_context).two_qubit_count
        )
        if not is_brickwork_shorter and (
            result := _find_common_skeleton(compile_batch(targets, member_context))
        ):
            return result
    for template in templates:
        strategy = passes.Then(partial(_fit_brickwork, template), finish_circuit)
        with suppress(AccuracyError):
            fit_context = replace(context, pipeline=replace(pipeline, strategy=strategy))
            if result := _find_common_skeleton(compile_batch(targets, fit_context)):
                return result
    if result := _find_common_skeleton(compile_batch(targets, replace(context, fixed_layout=True))):
        return result
    cause = "the gate" if pipeline == DEFAULT_PIPELINE else "the pipeline"
    raise InputError(
        f"{cause} gives the members of the batch different two-qubit gates; compile them one by one"
    )


def _build_brickworks(source: FactorDAG, options: Options) -> list[CircuitTemplate]:
    """Return the brickwork templates to fit to `source`, shortest first. There may be none."""
    num_qubits = source.num_qubits
    gate = options.gate
    is_fitted = options.limits.fits_leaves and not options.fixed_layout
    if not (is_fitted and num_qubits in _RESTART_COUNTS and source.stacks_of(Block)):
        return []
    sizes = (
        count_brickwork_gates(num_qubits, gate) + extra_count for extra_count in _EXTRA_GATE_COUNTS
    )
    return [
        build_brickwork(num_qubits, size, gate, get_edges(options), free_angles=True)
        for size in sizes
    ]


def _fit_brickwork(template: CircuitTemplate, source: FactorDAG, options: Options) -> FactorDAG:
    """Return `template` fitted to the matrix of `source`, or raise AccuracyError."""
    fit = find_first_fit(
        UnitaryFitProblem(source.stacks[0].values[0]),
        [template] * _RESTART_COUNTS[template.num_qubits],
        np.random.default_rng(options.seed),
        FitLimits(budget=WorkBudget(deadline=options.deadline)),
    )
    if fit is None:
        raise AccuracyError(f"a brickwork of {len(template.pairs)} gates does not fit")
    return fit.to_dag().with_report(input_distance=source.report.input_distance)


def _find_common_skeleton(circuits: Sequence[FactorDAG]) -> tuple[Skeleton, RealArray] | None:
    """Return one skeleton for `circuits` and their angles, or None if two-qubit gates differ.

    The angles have shape (circuits, angles). A rotation that a circuit lacks gets zero angles.
    """
    members = [_index_gates_by_slot(circuit) for circuit in circuits]
    two_qubit_layouts = {
        tuple((slot, gate[0]) for slot, gate in m.items() if len(slot[1]) > 1) for m in members
    }
    if len(two_qubit_layouts) > 1:
        return None
    names = {slot: gate[0] for member in members for slot, gate in member.items()}
    if ROTATION_NAME not in names.values():  # keep a batched angle if the phase is dropped
        names[0, (0,), 0] = ROTATION_NAME
    slots = sorted(names, key=lambda slot: (slot[0], len(slot[1]), slot))
    identity_gate: Gate = (ROTATION_NAME, (), (0.0, 0.0, 0.0))
    angles = [
        [*(angle for slot in slots for angle in member.get(slot, identity_gate)[2]), circuit.phase]
        for member, circuit in zip(members, circuits, strict=True)
    ]
    return Skeleton(tuple((names[slot], slot[1]) for slot in slots)), np.array(angles)


def _index_gates_by_slot(circuit: FactorDAG) -> dict[_Slot, Gate]:
    """Return the gates of `circuit` by `_Slot`, which is the same for every topological order."""
    layers = [0] * circuit.num_qubits
    slot_counts: Counter[tuple[int, tuple[int, ...]]] = Counter()
    gates = {}
    for gate in iterate_gates(circuit):
        qubits = gate[1]
        layer = max(layers[qubit] for qubit in qubits)
        gates[layer, qubits, slot_counts[layer, qubits]] = gate
        slot_counts[layer, qubits] += 1
        for qubit in qubits:
            layers[qubit] = layer + (len(qubits) > 1)
    return dict(sorted(gates.items()))
