"""Replace each `Controlled` by gates, with the ancillas that the circuit has at that point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import networkx as nx
import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.goal import Goal
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Controlled, Evolution, Factor, FactorDAG, Parameter, PauliRotation
from khk_compile.ir.circuits import build_dag
from khk_compile.ir.parameters import Expression
from khk_compile.ir.pauli_rotation import is_global_phase, make_phase, make_rotation
from khk_compile.ir.report import RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.passes.decompose.expand_rotations import expand_rotations
from khk_compile.passes.evolution.expand_evolutions import ExpandEvolutions
from khk_compile.passes.evolution.formulas import get_parts
from khk_compile.passes.evolution.rounding import charge_rounding_error, compute_phase
from khk_compile.passes.mapping.route_qubits import place_qubits, route_qubits
from khk_compile.passes.optimize.merge_pairs import merge_pairs
from khk_compile.passes.optimize.open_blocks import open_short_blocks
from khk_compile.pauli.sums import PauliSum
from khk_compile.synthesis.block_cache import compute_circuit_cost
from khk_compile.synthesis.controlled.ancillas import annotate_operations
from khk_compile.synthesis.controlled.lowering import Lowering, estimate_cnots
from khk_compile.synthesis.controlled.operations import Controls, list_operations
from khk_compile.target.cost_model import Cost
from khk_compile.target.coupling import list_nearest_nodes

_TIME = Parameter("time")
_MAX_TRIAL_FACTORS = 20_000  # a longer circuit is not routed to compare its forms


def decompose_controlled(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Decompose the controlled gates of `dag`, and borrow its other qubits for that.

    `compile_dag` runs this pass before the `circuit_strategy`. It then also uses the qubits that
    are in |0⟩, and chooses between chains and trees of ANDs by their cost on the device.

    Args:
        dag: Any DAG.
        options: Those of `compile_dag`, or its `PassContext`.

    Returns:
        A DAG without a `Controlled`. Its matrix is the same wherever the clean qubits are in |0⟩.

    >>> import khk_compile as khk
    >>> gate = Controlled(khk.Block((8,), [[0, 1], [1, 0]]), controls=range(8))
    >>> [decompose_controlled(FactorDAG(n, [gate])).counts["Block"] < 100 for n in (9, 12)]
    [False, True]
    """
    if not dag.stacks_of(Controlled):
        return dag
    context = PassContext.from_options(options)
    goal = context.goal
    evolution_count = _count_evolutions(dag.factors)
    budget = compute_remaining_budget(dag, context) / max(1, evolution_count)
    expander = _EvolutionExpander(context, budget)
    operations, undone_pairs = annotate_operations(
        list_operations(dag.factors, expander),
        range(dag.num_qubits) if goal.from_zero else goal.clean_qubits,
    )
    graph = None if goal.has_free_starts else context.coupling
    list_neighbours = cache(partial(_list_neighbours, dag.num_qubits, graph))

    def lower(is_shallow: bool) -> list[Factor]:
        lowering = Lowering(list_neighbours, is_shallow, context.coupling is not None)
        return lowering.lower_circuit(operations, undone_pairs)

    def build_circuit(factors: list[Factor]) -> FactorDAG:
        rewrite = TrustedRewrite(dag).replace_all(factors).charge(expander.error)
        return rewrite.finish().with_method(RouteFlag.CONTROLLED_GATES)

    chains = lower(is_shallow=False)
    if len(chains) > _MAX_TRIAL_FACTORS or context.is_expired:
        return build_circuit(chains)
    trees = lower(is_shallow=True)
    has_device = context.is_whole_circuit and (context.coupling is not None or context.idle_cost)
    if not has_device or any(isinstance(factor, Evolution) for factor in chains):
        return build_circuit(min(trees, chains, key=estimate_cnots))
    if (chain_circuit := build_circuit(chains)) == (tree_circuit := build_circuit(trees)):
        return chain_circuit
    return min(chain_circuit, tree_circuit, key=partial(_estimate_cost, context=context))


def _estimate_cost(dag: FactorDAG, context: PassContext) -> Cost:
    """Return the cost of `dag` after merging, and after routing at the lowest effort."""
    context = replace(context, effort="fast", gate_error=None)
    all_to_all = context.with_full_coupling()
    gates = [factor for factor in dag.factors if not is_global_phase(factor)]
    dag = expand_rotations(TrustedRewrite(dag).replace_all(gates).finish(), all_to_all)
    dag = merge_pairs(open_short_blocks(dag, all_to_all), all_to_all)
    if context.coupling is not None:
        dag = merge_pairs(route_qubits(place_qubits(dag, context), context), context)
    return compute_circuit_cost(dag, context)


def _list_neighbours(num_qubits: int, graph: nx.Graph | None, qubits: tuple[int, ...]) -> list[int]:
    """Return the qubits outside `qubits`, by distance in `graph` or else in their index."""
    if graph is not None and all(map(graph.has_node, qubits)):
        return [node for node in list_nearest_nodes(graph, qubits) if node < num_qubits]
    distances = np.abs(np.arange(num_qubits)[:, None] - qubits).min(axis=1)
    neighbours: list[int] = distances.argsort(kind="stable")[len(qubits) :].tolist()
    return neighbours


def _count_evolutions(factors: Sequence[Factor]) -> int:
    """Return the number of `Evolution`s among `factors` and inside their bodies."""
    return sum(
        _count_evolutions(f.local_body) if isinstance(f, Controlled) else isinstance(f, Evolution)
        for f in factors
    )


@dataclass
class _EvolutionExpander:
    """Expands controlled evolutions, each within `budget`, and adds up their `error`."""

    context: PassContext
    budget: float
    error: float = 0.0

    def __call__(
        self, evolution: Evolution, controls: Controls
    ) -> Iterator[tuple[Factor, Controls]]:
        """Yield the factors of `evolution`, each with `controls` if it needs them."""
        time = evolution.time
        terms = dict(evolution.hamiltonian)
        if offset := terms.get(identity := "I" * len(evolution.qubits)):
            phase = time * offset if isinstance(time, Expression) else compute_phase(time, offset)
            yield make_phase(-phase), controls
            terms[identity] = 0.0
            evolution = replace(evolution, hamiltonian=PauliSum(terms))
        parts = get_parts(evolution, self.context)
        # With `steps`, no `atol` limits the formula's error, so it must vanish at the other control
        # values. That rules out a formula for (1 - Z)/2 ⊗ H.
        needs_formula = evolution.steps is None and not isinstance(time, Expression)
        needs_formula = needs_formula and not all(part.is_exact for part in parts)
        if needs_formula and len(controls) == 1:
            ((control, value),) = controls
            projected = {
                pauli + word: weight * coefficient
                for word, coefficient in terms.items()
                for pauli, weight in (("I", 0.5), ("Z", 0.5 - value))
            }
            qubits = control, *evolution.qubits
            yield replace(evolution, qubits=qubits, hamiltonian=PauliSum(projected)), ()
        elif needs_formula:
            yield Controlled(self._expand(evolution), *zip(*controls, strict=True)), ()
        else:
            yield from self._expand_exactly(evolution, controls)

    def _expand_exactly(
        self, evolution: Evolution, controls: Controls
    ) -> Iterator[tuple[Factor, Controls]]:
        """Expand `evolution` with a symbolic time, and control only the angles that depend on it.

        The other gates multiply to the identity, which is the circuit at time 0.
        """
        source = build_dag(max(evolution.qubits) + 1, [evolution])
        self.error += charge_rounding_error(source, self.context).report.approximation
        circuit = self._expand(replace(evolution, time=_TIME))
        yield make_phase(circuit.phase), ()
        for factor in circuit.factors:
            if isinstance(factor, PauliRotation) and isinstance(factor.angle, Expression):
                ((_, slope),) = factor.slopes
                if factor.angle.constant:
                    yield make_rotation(factor.qubits, factor.word, factor.angle.constant), ()
                yield make_rotation(factor.qubits, factor.word, evolution.time * slope), controls
            else:
                yield factor, ()

    def _expand(self, evolution: Evolution) -> FactorDAG:
        """Return the circuit of `evolution` in the spectral norm, since its phase matters here."""
        atol = max(min(self.budget, self.context.atol), self.context.atol / 2**20)
        context = replace(
            self.context.with_full_coupling(),
            goal=Goal(),
            gate_error=None,
            min_fidelity=None,
            atol=atol,
        )
        circuit = ExpandEvolutions()(build_dag(max(evolution.qubits) + 1, [evolution]), context)
        self.error += circuit.report.approximation
        return circuit
