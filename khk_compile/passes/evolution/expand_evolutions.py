"""Replace each `Evolution` by Blocks and Pauli rotations on its own qubits, part by part."""

from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Evolution, Factor, FactorDAG
from khk_compile.ir.circuits import inline_circuit
from khk_compile.ir.factors import make_block
from khk_compile.ir.parameters import Expression
from khk_compile.ir.report import RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import dagger
from khk_compile.passes.evolution import formulas
from khk_compile.passes.evolution.repeat_sweeps import find_lone_evolution
from khk_compile.synthesis.block_cache import get_block_cache
from khk_compile.synthesis.evolution.free_fermions import build_fermion_circuit
from khk_compile.synthesis.evolution.orderings import order_by_colour
from khk_compile.synthesis.evolution.parts import HamiltonianPart
from khk_compile.synthesis.evolution.step_counts import AccuracyGoal
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.synthesis.parameterized_gates import decompose_diagonal_gate
from khk_compile.target.cost_model import CostModel

_MAX_DIAGONALISED_QUBITS = 4  # with a symbolic time, a part this small is diagonalised
# The widest part whose matrix is compiled as an alternative to an exact circuit, or to a formula.
_MAX_MATRIX_QUBITS = 5
_MAX_INEXACT_MATRIX_QUBITS = 8


@dataclass(frozen=True)
class ExpandEvolutions:
    """Expand each part exactly if possible, and else by a product formula or from its matrix.

    Args:
        prefers_matrices: Compile every part on a few qubits from its matrix.

    >>> import khk_compile as khk
    >>> evolution = Evolution((0, 1, 2), khk.PauliSum({"ZZI": 1.0, "IZZ": 0.5}), 0.3)
    >>> strategy = khk.passes.Then(ExpandEvolutions(), khk.Pipeline().circuit_strategy)
    >>> pipeline = khk.Pipeline(circuit_strategy=strategy)
    >>> khk.api.compile_dag(FactorDAG(3, [evolution]), pipeline=pipeline).dag.report.route
    'commuting terms'
    """

    prefers_matrices: bool = False

    def __call__(self, dag: FactorDAG, options: Options) -> FactorDAG:
        context = PassContext.from_options(options)
        evolutions = [factor for factor in dag.factors if isinstance(factor, Evolution)]
        parts = [p for e in evolutions if e.steps is None for p in formulas.get_parts(e, context)]
        if self.prefers_matrices and not any(_is_matrix_candidate(part, context) for part in parts):
            return dag
        inexact_count = sum(not part.is_commuting and len(part.terms.qubits) > 2 for part in parts)
        part_atol = (
            formulas.BUDGET_FRACTION
            * compute_remaining_budget(dag, context)
            / max(1, inexact_count)
        )
        expansion = _EvolutionExpander(
            dag, context, AccuracyGoal.from_options(part_atol, context), self.prefers_matrices
        )
        factors: list[Factor] = []
        for factor in dag.factors:
            factors += expansion.expand(factor) if isinstance(factor, Evolution) else [factor]
        expanded = TrustedRewrite(expansion.annotated_dag).replace_all(factors).finish()
        if evolutions and find_lone_evolution(dag) is not None:
            return expanded.with_report(facts=expanded.report.facts | {RouteFlag.SINGLE_EVOLUTION})
        return expanded


def _is_matrix_candidate(part: HamiltonianPart, context: PassContext) -> bool:
    """Return whether `part` is small enough to compile from its matrix as an alternative."""
    is_formula_alternative = not part.is_exact and context.limits.fits_leaves
    return (
        2
        < len(part.terms.qubits)
        <= (_MAX_INEXACT_MATRIX_QUBITS if is_formula_alternative else _MAX_MATRIX_QUBITS)
    )


@dataclass
class _EvolutionExpander:
    """Expands evolutions, and accumulates their routes and errors in `annotated_dag.report`."""

    annotated_dag: FactorDAG
    context: PassContext
    accuracy: AccuracyGoal
    prefers_matrices: bool

    def expand(self, evolution: Evolution) -> list[Factor]:
        """Return the factors that replace `evolution`."""
        parts = formulas.get_parts(evolution, self.context)
        return [factor for part in parts for factor in self._expand_part(part, evolution)]

    def _expand_part(self, part: HamiltonianPart, evolution: Evolution) -> list[Factor]:
        """Return the factors for `part` of `evolution`, by the first method that applies."""
        terms = part.terms
        time = evolution.time
        if evolution.steps is not None:
            return self._expand_requested_steps(part, evolution)
        is_numeric = not isinstance(time, Expression)
        if is_numeric and self.prefers_matrices and _is_matrix_candidate(part, self.context):
            return self._synthesize_matrix(terms, formulas.get_numeric_time(evolution))
        if part.is_commuting:
            self.annotated_dag = self.annotated_dag.with_method("commuting terms")
            return [factor for group in order_by_colour(terms) for factor in group.to_factors(time)]
        if part.fermions is not None:
            model = CostModel(self.context.with_full_coupling())
            factors, error, rms = build_fermion_circuit(
                terms, part.fermions, time, self.accuracy, model
            )
            self.annotated_dag = formulas.charge_error(
                self.annotated_dag, error, rms, self.context
            ).with_method(RouteFlag.FREE_FERMIONS)
            return factors
        if not is_numeric and len(terms.qubits) <= _MAX_DIAGONALISED_QUBITS:
            self.annotated_dag = self.annotated_dag.with_method("eigenbasis")
            energies, basis = np.linalg.eigh(terms.to_matrix())
            middle = decompose_diagonal_gate(
                [time * -energy for energy in energies.tolist()], terms.qubits
            )
            return [
                make_block(terms.qubits, dagger(basis)),
                *middle,
                make_block(terms.qubits, basis),
            ]
        if len(terms.qubits) <= 2:
            self.annotated_dag = self.annotated_dag.with_method("matrix")
            return terms.to_factors(time)
        time = formulas.get_numeric_time(evolution)
        sweeps = formulas.list_unrouted_sweeps(terms, evolution, self.context)
        result = formulas.choose_formula(
            self.annotated_dag, evolution, part, sweeps, self.accuracy, self.context
        )
        if result is None:
            return self._synthesize_matrix(terms, time)
        choice, self.annotated_dag = result
        return choice.sweep.build_factors(choice.formula, choice.steps, time)

    def _expand_requested_steps(self, part: HamiltonianPart, evolution: Evolution) -> list[Factor]:
        """Return the factors for `part` with the `steps` and `order` that `evolution` specifies."""
        (sweep,) = formulas.list_unrouted_sweeps(part.terms, evolution, self.context)
        choice = formulas.get_requested_formula(sweep, evolution)
        self.annotated_dag = formulas.with_term_order(self.annotated_dag, sweep.groups, evolution)
        self.annotated_dag = self.annotated_dag.with_method(
            "commuting terms" if part.is_commuting else choice.name
        )
        if part.is_commuting:
            return [factor for group in sweep.groups for factor in group.to_factors(evolution.time)]
        return sweep.build_factors(choice.formula, choice.steps, evolution.time)

    def _synthesize_matrix(self, terms: Terms, time: float) -> list[Factor]:
        """Compile the matrix of the evolution as `synthesize` would, and return its factors.

        It uses the coupling among the qubits of `terms` if they are placed and connected, and
        otherwise a line.
        """
        block, local_options = terms.to_block(time), self.context.restrict_to(terms.qubits)
        if self.context.coupling is not None and (
            self.context.goal.has_free_starts or not _is_coupling_connected(local_options, terms)
        ):
            line = nx.path_graph(len(terms.qubits))
            local_options = replace(self.context.with_full_coupling(), coupling=line)
        circuit = get_block_cache(self.context).compile_within_budget(
            block.unitary(), local_options, self.accuracy.atol
        )
        rms = (2 - 2 * (circuit.report.fidelity or 1) ** 0.5) ** 0.5
        self.annotated_dag = formulas.charge_error(
            self.annotated_dag, circuit.report.approximation, rms, self.context
        )
        self.annotated_dag = self.annotated_dag.with_method("matrix")
        return inline_circuit(circuit, terms.qubits)


def _is_coupling_connected(options: Options, terms: Terms) -> bool:
    """Return whether the coupling of `options` connects all qubits of `terms`."""
    graph = options.coupling
    return graph is None or (len(graph) == len(terms.qubits) and nx.is_connected(graph))
