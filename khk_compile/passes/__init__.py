"""Rewrites of a FactorDAG that preserve its matrix. Each is called as `name(dag, options)`.

`control` has the passes that combine other passes, `decompose` splits a matrix or a state,
`controlled` and `evolution` expand those factors, `optimize` and `approximation` reduce the gate
count, `mapping` maps a circuit to the coupling, and `lowering` emits native gates.
`lowering/drop_identities.py` is a short example.

>>> import khk_compile as khk
>>> cz = khk.TwoQubitGate((0, 1), "cz")
>>> len(cancel_inverse_pairs(khk.FactorDAG(2, [cz, cz])))
0
"""

import khk_compile.cartan  # noqa: F401  (first; see khk_compile.__getattr__)
from khk_compile.passes.approximation.approximate import approximate, fit_evolution
from khk_compile.passes.approximation.round_pairs import round_pairs
from khk_compile.passes.control.choices import Attempt, BestOf, EachEffort, Fallback, OnBest
from khk_compile.passes.control.composition import (
    Finish,
    Repeat,
    Stage,
    Switch,
    Then,
    When,
    With,
)
from khk_compile.passes.control.graph_pass import graph_pass
from khk_compile.passes.control.verify import verify
from khk_compile.passes.controlled.decompose_controlled import decompose_controlled
from khk_compile.passes.decompose.expand_blocks import expand_blocks
from khk_compile.passes.decompose.expand_rotations import expand_rotations
from khk_compile.passes.decompose.find_structure import find_structure
from khk_compile.passes.decompose.fit_blocks import fit_blocks
from khk_compile.passes.decompose.isometry_passes import (
    find_state_structure,
    fit_isometries,
    split_isometries,
)
from khk_compile.passes.decompose.merge_multiplexer_ends import merge_multiplexer_ends
from khk_compile.passes.decompose.split_blocks import split_blocks
from khk_compile.passes.evolution.expand_evolutions import ExpandEvolutions
from khk_compile.passes.lowering.absorb_frames import absorb_frames
from khk_compile.passes.lowering.consolidate_pairs import cancel_inverse_pairs, consolidate_pairs
from khk_compile.passes.lowering.drop_identities import drop_identities
from khk_compile.passes.lowering.lower_multiplexers import lower_multiplexers
from khk_compile.passes.lowering.lower_pairs import lower_pairs
from khk_compile.passes.lowering.lower_rotations import lower_rotations
from khk_compile.passes.lowering.merge_one_qubit_gates import merge_one_qubit_gates
from khk_compile.passes.lowering.migrate_diagonals import migrate_diagonals
from khk_compile.passes.lowering.migrate_rotations import migrate_rotations
from khk_compile.passes.mapping.absorb_swaps import absorb_swaps
from khk_compile.passes.mapping.bridge_gates import bridge_gates
from khk_compile.passes.mapping.pauli_networks import pauli_networks
from khk_compile.passes.mapping.place_blocks import place_blocks
from khk_compile.passes.mapping.route_qubits import place_qubits, route_qubits
from khk_compile.passes.optimize.commute_gates import commute_gates
from khk_compile.passes.optimize.compress_matchgates import compress_matchgates
from khk_compile.passes.optimize.drop_unobserved import drop_unobserved
from khk_compile.passes.optimize.merge_pairs import merge_pairs
from khk_compile.passes.optimize.resynthesize_blocks import ResynthesizeBlocks
from khk_compile.passes.optimize.rewrite_cliffords import rewrite_cliffords
from khk_compile.passes.optimize.search_templates import search_templates
from khk_compile.passes.optimize.shorten_critical_path import shorten_critical_path

__all__ = [
    "Attempt",
    "BestOf",
    "EachEffort",
    "ExpandEvolutions",
    "Fallback",
    "Finish",
    "OnBest",
    "Repeat",
    "ResynthesizeBlocks",
    "Stage",
    "Switch",
    "Then",
    "When",
    "With",
    "absorb_frames",
    "absorb_swaps",
    "approximate",
    "bridge_gates",
    "cancel_inverse_pairs",
    "commute_gates",
    "compress_matchgates",
    "consolidate_pairs",
    "decompose_controlled",
    "drop_identities",
    "drop_unobserved",
    "expand_blocks",
    "expand_rotations",
    "find_state_structure",
    "find_structure",
    "fit_blocks",
    "fit_evolution",
    "fit_isometries",
    "graph_pass",
    "lower_multiplexers",
    "lower_pairs",
    "lower_rotations",
    "merge_multiplexer_ends",
    "merge_one_qubit_gates",
    "merge_pairs",
    "migrate_diagonals",
    "migrate_rotations",
    "pauli_networks",
    "place_blocks",
    "place_qubits",
    "rewrite_cliffords",
    "round_pairs",
    "route_qubits",
    "search_templates",
    "shorten_critical_path",
    "split_blocks",
    "split_isometries",
    "verify",
]
