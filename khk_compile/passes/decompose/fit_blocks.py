"""The pass that fits brickworks of native gates to the recursion's leaves, to full precision."""

from collections import defaultdict

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.work_budget import WorkBudget
from khk_compile.gates.choice import restrict_gate_to
from khk_compile.ir import Block, FactorDAG, Stack
from khk_compile.ir.circuits import get_max_block_width
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.wires import find_diagonal_successors
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.optimize.array_algebra import select_algebra
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template_fit import FitResult
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.synthesis.numerical.brickwork import CHAIN_LENGTH, is_leaf
from khk_compile.synthesis.numerical.leaves import LeafChain, fit_chain
from khk_compile.target.coupling import get_subgraph_edges, is_connected
from khk_compile.utils.lockstep import run_in_lockstep
from khk_compile.utils.tasks import run_tasks, show_progress_bar


@skip_if_fixed_layout
def fit_blocks(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Fit the widest Blocks, if `options.effort` fits that many of that width.

    A Block whose fit does not converge, or is not reached within `time_limit`, stays a Block.

    Args:
        dag: Any DAG.
        options: The gate, the coupling, the effort, the accelerator and the error budget.

    Returns:
        A DAG with the same matrix, with each fitted Block replaced by gates.

    >>> from scipy.stats import unitary_group
    >>> block = Block((0, 1, 2), unitary_group.rvs(8, random_state=0))
    >>> fit_blocks(FactorDAG(3, [block])).two_qubit_count
    14
    """
    while (width := get_max_block_width(dag)) > 2:
        (blocks,) = dag.stacks_of(Block, width)
        if is_leaf(width, len(blocks), options.limits, options.gate):
            dag = _fit_stack(dag, blocks, options)
        if get_max_block_width(dag) == width:
            break  # the next pass handles the remaining Blocks of this width
    return dag


def _fit_stack(dag: FactorDAG, blocks: Stack, options: Options) -> FactorDAG:
    """Fit `blocks` in parallel chains, and return `dag` with the converged ones replaced."""
    limits = FitLimits(
        compute_remaining_budget(dag, options) / (2 * len(blocks)),
        budget=WorkBudget(deadline=options.deadline),
    )
    is_tight = len(blocks) <= options.limits.max_tight_leaves
    algebra = select_algebra(options, 4**blocks.width)
    groups, chains = [], []
    for rows in _split_into_chains(find_diagonal_successors(dag.stacks, blocks).tolist()):
        qubits = blocks.qubits[rows[0]].tolist()
        if is_connected(qubits, options):
            edges, seed = get_subgraph_edges(qubits, options), (options.seed, rows[0])
            groups.append(rows)
            gate = restrict_gate_to(options.gate, qubits)
            chains.append(
                LeafChain(
                    blocks.values[rows],
                    edges,
                    gate,
                    is_tight,
                    seed,
                    limits,
                    len(blocks) == 1,
                    algebra,
                )
            )
    title = f"Fitting {len(blocks)} × {blocks.width} qubits"
    with show_progress_bar(title, len(chains), options.progress) as advance:
        if batch_size := options.count_batch_fits(4**blocks.width):
            results = run_in_lockstep(fit_chain, chains, batch_size, advance)
        else:
            results = run_tasks(fit_chain, chains, options.executor, advance, options.deadline)
    by_row: dict[int, FitResult | ComplexArray] = {}
    for rows, chain_results in zip(groups, results, strict=True):
        by_row.update(zip(rows, chain_results, strict=True))
    fitted = _apply_fit_results(dag, blocks, by_row)
    if any(isinstance(result, FitResult) for result in by_row.values()):
        suffix = "" if algebra is None else " on a GPU"
        return fitted.with_method(f"{blocks.width}-qubit fits{suffix}")
    return fitted


def _split_into_chains(successors: list[int]) -> list[list[int]]:
    """Return chains of rows along `successors`, of bounded length so that they run in parallel.

    Within a chain, each block passes a diagonal to the next.
    """
    chains: list[list[int]] = []
    chain_by_successor: dict[int, list[int]] = {}
    for row, successor in enumerate(successors):
        if (chain := chain_by_successor.pop(row, None)) is None:
            chains.append(chain := [])
        chain.append(row)
        if successor >= 0 and len(chain) < CHAIN_LENGTH:
            chain_by_successor[successor] = chain
    return chains


def _apply_fit_results(
    dag: FactorDAG, blocks: Stack, results: dict[int, FitResult | ComplexArray]
) -> FactorDAG:
    """Replace each row of `blocks` in `results` by its fitted gates, or by its updated matrix."""
    rewrite = TrustedRewrite(dag)
    fits = {row: result for row, result in results.items() if isinstance(result, FitResult)}
    by_template = defaultdict(list)
    for row, fit in fits.items():
        by_template[fit.template].append(row)
        rewrite.multiply_phases(fit.diagonal[0])
        rewrite.charge(fit.charged_error)
    for template, rows in by_template.items():
        rotations = np.array([fits[row].rotations for row in rows])
        rewrite.replace(blocks.nodes[rows], *template.build_stacks(blocks.qubits[rows], rotations))
    if failed_rows := [row for row in results if row not in fits]:
        matrices = np.array([results[row] for row in failed_rows])
        rewrite.replace(
            blocks.nodes[failed_rows], [Stack.of(Block, blocks.qubits[failed_rows], matrices)]
        )
    return rewrite.finish()
