"""The work limits of each effort. A higher effort tries everything that a lower one does."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache

from khk_compile.linalg.accelerators import MIN_ACCELERATED_SIZE


@dataclass(frozen=True)
class StateEffort:
    """The work limits for states and isometries. Sizes count the entries of their columns.

    Attributes:
        max_fit_size: The largest size that is fitted numerically.
        max_joint_fit_size: The largest size that is fitted with one brickwork, not qubit by qubit.
        max_search_size: The largest size for which brickworks below the lower bound are searched.
        extra_parameter_fraction: The parameters added to a brickwork, relative to those it needs.
        start_work: Divided by the number of conditions of a fit, its random starts per gate count.
        max_starts: The maximum number of those starts.
        resolution: A brickwork's minimum gate count is found to a relative precision of 1 / this.
        max_window_conditions: The maximum number of conditions of a window that is fitted.
        candidate_windows: The number of narrow windows that are fitted before one is chosen.
        rollout_count: The number of attempts to reduce a stabiliser group.
    """

    max_fit_size: int
    max_joint_fit_size: int
    max_search_size: int
    extra_parameter_fraction: float
    start_work: int
    max_starts: int
    resolution: int
    max_window_conditions: int
    candidate_windows: int
    rollout_count: int


@dataclass(frozen=True)
class CircuitEffort:
    """The work limits for whole circuits. One unit of block work is one search on three qubits.

    Attributes:
        block_work: The budget for compiling the matrices of blocks that might save no gates.
        block_work_per_factor: The amount that each factor of the circuit adds to `block_work`.
        wide_work_fraction: The fraction of that budget for a wide circuit on a device, where depth
            matters more.
        block_approximation_work: The work charged for approximating one three-qubit block.
        routing_work: The budget for all routing attempts, as beam width × gates × qubits.
        max_placements: The maximum number of initial placements that are routed.
        max_graph_factors: The largest circuit that the graph passes accept, in factors.
        scheduling_work: The budget for list scheduling, as factors × rounds. One round always runs.
        max_two_way_merge_pairs: Up to this many two-qubit factors, `merge_pairs` tries both
            directions.
        max_three_qubit_blocks: The maximum number of blocks per sweep that get a rotation search.
        max_search_width: The maximum width of a block that gets a numerical search, or 0.
        is_exhaustive: Whether every block and every recogniser is tried, however unpromising.
    """

    block_work: float
    block_work_per_factor: float
    wide_work_fraction: float
    block_approximation_work: float
    routing_work: float
    max_placements: int
    max_graph_factors: int
    scheduling_work: int
    max_two_way_merge_pairs: int
    max_three_qubit_blocks: int
    max_search_width: int
    is_exhaustive: bool


@dataclass(frozen=True)
class NetworkEffort:
    """The work limits for Pauli networks. One unit is one word for one gate of one beam state.

    Attributes:
        work: The budget for all searches on one circuit. The first search always runs.
        max_attempts: The maximum number of layouts and settings that are tried.
        max_beam_width: The maximum number of states in the beam.
        max_speculative_factors: The largest circuit that is searched although it has few Cliffords.
    """

    work: float
    max_attempts: int
    max_beam_width: int
    max_speculative_factors: int


@dataclass(frozen=True, eq=False)
class Effort:
    """The work limits of one effort. The mappings are keyed by the number of qubits.

    Attributes:
        states: The limits for states and isometries.
        circuits: The limits for whole circuits.
        networks: The limits for Pauli networks.
        approximation_work: The budget of each approximating pass, in floating-point operations.
        short_brickwork_attempts: The number of fits of an approximate brickwork on 3 qubits. It is
            divided by 3 for each extra qubit.
        rank_descents: The number of descents in the search for shallow circuits that light cones do
            not determine.
        shallow_search_level: 0 extracts only closed-form gates, 1 searches, 2 never stops early.
        max_leaves: The maximum number of Blocks of one level to fit. More would take many minutes.
        max_numerical_gate_leaves: The same for a strong gate without a closed form. A measured gate
            can need one more application for a CNOT than the ideal one, which wider leaves offset.
        max_tight_leaves: Up to this many leaves are fitted at the lower bound, with more starts.
        search_attempts: The number of fits after which a search stops trying to save one more gate.
        has_slow_prefilters: Whether the slower prefilters for structure run too.
        has_long_searches: Whether a search takes long enough to show its progress.
    """

    states: StateEffort
    circuits: CircuitEffort
    networks: NetworkEffort
    approximation_work: float
    short_brickwork_attempts: int
    rank_descents: int
    shallow_search_level: int
    max_leaves: Mapping[int, int]
    max_tight_leaves: int
    search_attempts: Mapping[int, int]
    max_numerical_gate_leaves: Mapping[int, int] = field(default_factory=dict)
    has_slow_prefilters: bool = True
    has_long_searches: bool = False

    @property
    def fits_leaves(self) -> bool:
        """Whether any Block is fitted numerically, which holds for every effort above "fast"."""
        return bool(self.max_leaves)


EFFORT_TABLE = {
    "fast": Effort(
        states=StateEffort(
            max_fit_size=0,
            max_joint_fit_size=0,
            max_search_size=0,
            extra_parameter_fraction=1 / 24,
            start_work=32,
            max_starts=2,
            resolution=8,
            max_window_conditions=32,
            candidate_windows=1,
            rollout_count=2,
        ),
        circuits=CircuitEffort(
            block_work=4,
            block_work_per_factor=1 / 4000,
            wide_work_fraction=0.055,
            block_approximation_work=0.5,
            routing_work=2.2e5,
            max_placements=6,
            max_graph_factors=0,
            scheduling_work=0,
            max_two_way_merge_pairs=60,
            max_three_qubit_blocks=1000,
            max_search_width=0,
            is_exhaustive=False,
        ),
        networks=NetworkEffort(
            work=2e6, max_attempts=1, max_beam_width=8, max_speculative_factors=0
        ),
        approximation_work=2e10,
        short_brickwork_attempts=4,
        rank_descents=0,
        shallow_search_level=0,
        max_leaves={},
        max_tight_leaves=0,
        search_attempts={},
        has_slow_prefilters=False,
    ),
    "balanced": Effort(
        states=StateEffort(
            max_fit_size=2**11,
            max_joint_fit_size=2**8,
            max_search_size=2**6,
            extra_parameter_fraction=1 / 24,
            start_work=128,
            max_starts=3,
            resolution=12,
            max_window_conditions=512,
            candidate_windows=2,
            rollout_count=6,
        ),
        circuits=CircuitEffort(
            block_work=14,
            block_work_per_factor=1 / 1500,
            wide_work_fraction=0.35,
            block_approximation_work=4,
            routing_work=3.5e6,
            max_placements=20,
            max_graph_factors=20_000,
            scheduling_work=3000,
            max_two_way_merge_pairs=300,
            max_three_qubit_blocks=5000,
            max_search_width=3,
            is_exhaustive=False,
        ),
        networks=NetworkEffort(
            work=1e8, max_attempts=10, max_beam_width=48, max_speculative_factors=20_000
        ),
        approximation_work=1e12,
        short_brickwork_attempts=24,
        rank_descents=100,
        shallow_search_level=1,
        max_leaves={3: 4**7, 4: 4**5},
        max_tight_leaves=0,
        search_attempts={3: 60},
        max_numerical_gate_leaves={5: 4},
    ),
    "best": Effort(
        states=StateEffort(
            max_fit_size=2**12,
            max_joint_fit_size=2**9,
            max_search_size=2**7,
            extra_parameter_fraction=1 / 96,
            start_work=1024,
            max_starts=12,
            resolution=48,
            max_window_conditions=512,
            candidate_windows=4,
            rollout_count=24,
        ),
        circuits=CircuitEffort(
            block_work=200,
            block_work_per_factor=1 / 10,
            wide_work_fraction=1.0,
            block_approximation_work=10,
            routing_work=6e7,
            max_placements=100,
            max_graph_factors=200_000,
            scheduling_work=50_000,
            max_two_way_merge_pairs=1000,
            max_three_qubit_blocks=1_000_000,
            max_search_width=4,
            is_exhaustive=True,
        ),
        networks=NetworkEffort(
            work=1.5e9, max_attempts=40, max_beam_width=256, max_speculative_factors=200_000
        ),
        approximation_work=8e12,
        short_brickwork_attempts=256,
        rank_descents=1000,
        shallow_search_level=2,
        max_leaves={3: 4**8, 4: 4**6, 5: 4**3, 6: 1},
        max_tight_leaves=4,
        search_attempts={3: 900, 4: 700},
        has_long_searches=True,
    ),
}
EFFORTS = tuple(EFFORT_TABLE)

# With an accelerator: `Effort.max_leaves` for the wide leaves, and `StateEffort.max_fit_size`.
_ACCELERATED_LIMITS = {
    "fast": ({}, 0),
    "balanced": ({5: 4**5, 6: 4**3}, 2**13),
    "best": ({5: 4**6, 6: 4**4, 7: 4}, 2**14),
}


@cache
def get_accelerated_effort(name: str, max_fit_size: int) -> Effort:
    """Return the effort `name` on an accelerator that holds fits of `max_fit_size` constraints."""
    effort = EFFORT_TABLE[name]
    wide_leaves, max_state_size = _ACCELERATED_LIMITS[name]
    max_size = max(max_fit_size, MIN_ACCELERATED_SIZE // 2)
    max_leaves = {**effort.max_leaves, **wide_leaves}
    return replace(
        effort,
        max_leaves={width: count for width, count in max_leaves.items() if 4**width <= max_size},
        max_numerical_gate_leaves={},
        states=replace(effort.states, max_fit_size=min(max_state_size, max_size)),
    )
