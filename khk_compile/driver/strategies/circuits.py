"""The default strategy for a whole circuit, evolutions included. Read it from the bottom."""

from khk_compile.driver.strategies import circuit_conditions as c
from khk_compile.driver.strategies import evolutions, networks
from khk_compile.driver.strategies.circuit_conditions import disable_approximation, use_all_to_all
from khk_compile.passes import (
    BestOf,
    ExpandEvolutions,
    Fallback,
    Finish,
    Repeat,
    ResynthesizeBlocks,
    Stage,
    Switch,
    Then,
    When,
    With,
    absorb_swaps,
    commute_gates,
    compress_matchgates,
    consolidate_pairs,
    drop_unobserved,
    expand_rotations,
    lower_rotations,
    merge_pairs,
    migrate_rotations,
    pauli_networks,
    place_qubits,
    route_qubits,
    shorten_critical_path,
)
from khk_compile.passes.approximation.approximate_blocks import (
    approximate_blocks,
    approximate_pairs,
)
from khk_compile.passes.control.tracing import Pass
from khk_compile.passes.evolution.fit_layers import fit_layers
from khk_compile.passes.evolution.gaussian_states import (
    prepare_evolved_states,
    prepare_gaussian_states,
)
from khk_compile.passes.evolution.repeat_sweeps import repeat_sweeps
from khk_compile.passes.evolution.swap_networks import build_swap_networks
from khk_compile.passes.lowering.lower_circuit import lower_checked_pairs, tidy_one_qubit_gates
from khk_compile.passes.lowering.lower_rotations import absorb_axis_changes
from khk_compile.passes.optimize.open_blocks import (
    open_all_blocks,
    open_short_blocks,
    open_wide_blocks,
)
from khk_compile.passes.optimize.prepare_first_blocks import (
    prepare_first_blocks,
    prepare_first_pairs,
)
from khk_compile.passes.optimize.resynthesize_blocks import merge_into_wide_blocks
from khk_compile.passes.optimize.shorten_critical_path import sort_into_layers


def _add_merge_after_each(*passes: Pass) -> list[Pass]:
    """Return `passes`, each followed by `merge_pairs` unless it declines."""
    return [Finish(pass_, merge_pairs) for pass_ in passes]


def _build_block_sweeps(keeps_pairs: bool) -> tuple[Pass, Pass]:
    """Return the passes that resynthesise blocks on three and four qubits."""
    sweeps = (3, False), (4, False), (3, True)
    first_sweep, *extra_sweeps = _add_merge_after_each(
        *(ResynthesizeBlocks(*sweep, keeps_pairs) for sweep in sweeps)
    )
    return first_sweep, When(c.should_run_extra_sweeps, *extra_sweeps)


EXPAND = Stage("expand", expand_rotations)

_FIRST_PAIRS = Stage("first_pairs", When(c.starts_from_zero, prepare_first_pairs))
_DROP_UNOBSERVED = Finish(drop_unobserved, With(disable_approximation, merge_pairs))
_ROUND_PAIRS = Finish(approximate_pairs, With(disable_approximation, merge_pairs))
_SIMPLIFY = Stage(
    "simplify",
    With(
        disable_approximation,
        _FIRST_PAIRS,
        Finish(sort_into_layers, merge_pairs),
        drop_unobserved,
        When(c.should_run_graph_passes, consolidate_pairs, commute_gates),
        merge_pairs,
        Finish(compress_matchgates, merge_pairs),
    ),
    When(c.has_gate_error, _ROUND_PAIRS),
    With(disable_approximation, merge_into_wide_blocks),
)

_WIDE_BLOCKS = Stage(
    "wide_blocks",
    Finish(open_short_blocks, merge_pairs),
    When(
        c.should_try_wide_blocks,
        With(c.use_wide_block_budget, *_add_merge_after_each(*map(ResynthesizeBlocks, (10, 8, 6)))),
    ),
)
_PLACE_AND_ROUTE = Stage(
    "place_and_route",
    place_qubits,
    When(  # a shorter circuit may fit without SWAPs after all
        c.needs_free_routing,
        Finish(
            With(c.use_pre_layout_options, *_build_block_sweeps(keeps_pairs=True)), place_qubits
        ),
    ),
    route_qubits,
    merge_pairs,
)
_BEST_ROUTING = Stage(
    "best_routing",
    BestOf(
        Finish(With(use_all_to_all, Finish(absorb_swaps, merge_pairs)), _PLACE_AND_ROUTE),
        Fallback(
            When(c.should_try_keeping_swaps, _PLACE_AND_ROUTE), Finish(place_qubits, merge_pairs)
        ),
    ),
)
_MAP = Stage(
    "map",
    BestOf(
        Then(With(use_all_to_all, _WIDE_BLOCKS), _BEST_ROUTING),
        When(c.should_route_original, _BEST_ROUTING),
    ),
)

_NARROW_BLOCKS = Stage("narrow_blocks", *_build_block_sweeps(keeps_pairs=False))
_COMMUTE = Stage(
    "commute", When(c.should_run_graph_passes, Repeat(Finish(commute_gates, merge_pairs)))
)
_RESYNTHESIZE = Stage(
    "resynthesize",
    When(c.starts_from_zero, prepare_first_blocks),
    _NARROW_BLOCKS,
    Repeat(When(c.should_run_graph_passes, _NARROW_BLOCKS)),
    _COMMUTE,
)

SCHEDULE = Stage("schedule", When(c.should_schedule, shorten_critical_path))

_TRADE_ACCURACY = Stage(
    "trade_accuracy",
    When(
        c.has_gate_error,
        With(c.renew_work_budget, approximate_blocks),
        With(disable_approximation, merge_pairs),
        _ROUND_PAIRS,
    ),
)

LOWER = Stage(
    "lower",
    With(
        disable_approximation,
        When(c.has_custom_passes, open_all_blocks),
        open_wide_blocks,
        lower_checked_pairs,
        absorb_axis_changes,
        tidy_one_qubit_gates,
        migrate_rotations,
    ),
)

# The CNOTs of the lowered rotations may cancel against those of SWAPs.
_LOWER_PARAMETERIZED = Stage(
    "lower_parameterized",
    Finish(
        lower_rotations, merge_pairs, With(c.renew_work_budget, _NARROW_BLOCKS), _COMMUTE, SCHEDULE
    ),
)
_GATE_BY_GATE = Stage(
    "gate_by_gate",
    EXPAND,
    With(use_all_to_all, _SIMPLIFY),
    With(disable_approximation, _MAP, _RESYNTHESIZE, SCHEDULE, _LOWER_PARAMETERIZED),
    _TRADE_ACCURACY,
)
_NETWORK = Stage(
    "network",
    Finish(
        pauli_networks,
        EXPAND,
        With(
            disable_approximation,
            Switch(When(c.should_skip_commutation, consolidate_pairs), Then(merge_pairs, SCHEDULE)),
        ),
        _TRADE_ACCURACY,
    ),
)
_GATES = Stage(
    "gates",
    BestOf(
        When(networks.should_search_network_first, _NETWORK),
        When(networks.should_run_gate_by_gate, _GATE_BY_GATE),
        When(networks.should_search_network_last, _NETWORK),
    ),
    _DROP_UNOBSERVED,
    LOWER,
)

_MERGE_AND_LOWER = (
    Stage(
        "merge", With(disable_approximation, drop_unobserved, lower_rotations, consolidate_pairs)
    ),
    LOWER,
)
_FINISH_FORMULA = Stage(
    "finish_formula",
    With(
        disable_approximation,
        EXPAND,
        consolidate_pairs,
        _FIRST_PAIRS,
        When(evolutions.should_merge_and_schedule, merge_pairs, SCHEDULE),
    ),
    *_MERGE_AND_LOWER,
)
_SWAP_NETWORK = Stage("swap_network", Finish(build_swap_networks, _FINISH_FORMULA))
_PRODUCT_FORMULA = Stage(
    "product_formula", BestOf(_SWAP_NETWORK, Finish(repeat_sweeps, _FINISH_FORMULA))
)
_FITTED_LAYERS = Finish(
    fit_layers, With(evolutions.keep_gates, place_qubits, route_qubits, _FINISH_FORMULA)
)
_ONLY_ROUTE = Stage(
    "only_route",
    With(
        disable_approximation,
        EXPAND,
        place_qubits,
        route_qubits,
        _FIRST_PAIRS,
    ),
    *_MERGE_AND_LOWER,
)
_EXPANDED = Stage(
    "expanded",
    Switch(
        When(evolutions.needs_only_routing, _ONLY_ROUTE),
        With(evolutions.reset_work, _GATES),
    ),
)
_EVOLUTIONS = Stage(
    "evolutions",
    BestOf(
        _PRODUCT_FORMULA,
        When(evolutions.should_try_expansion, Finish(ExpandEvolutions(), _EXPANDED)),
        Finish(ExpandEvolutions(prefers_matrices=True), _EXPANDED),
        When(c.starts_from_zero, Finish(prepare_evolved_states, _EXPANDED)),
        _FITTED_LAYERS,
    ),
)

CIRCUIT_STRATEGY = Then(
    When(c.starts_from_zero, prepare_gaussian_states),
    Switch(
        When(evolutions.has_evolutions, _EVOLUTIONS),
        When(evolutions.is_long_gaussian_state, _ONLY_ROUTE),
        _GATES,
    ),
)
