"""The warm command: compile small inputs, so that Numba compiles and caches its loops."""

from typing import Any

import networkx as nx
import numpy as np
from scipy.stats import unitary_group

from khk_compile.core.options import Options
from khk_compile.driver.batches import synthesize_many
from khk_compile.driver.evolutions import evolve
from khk_compile.driver.preparation import prepare
from khk_compile.driver.unitaries import synthesize
from khk_compile.driver.whole_circuits import compile_dag
from khk_compile.ir import Block, FactorDAG, PauliRotation
from khk_compile.linalg.jit import disable_interpreter

_GATES = ("cx", "sqrt_iswap", "syc", "rzz")


def warm_cache() -> None:
    """Fill Numba's cache, and print a line after each kind of input."""
    steps = {
        "matrices": _compile_matrices,
        "states": _compile_states,
        "circuits": _compile_circuits,
        "Hamiltonians": _compile_hamiltonians,
    }
    with disable_interpreter():
        for name, step in steps.items():
            step()
            print(f"ready for {name}", flush=True)


def _sample_haar_unitary(num_qubits: int, seed: int = 0) -> Any:
    return unitary_group.rvs(2**num_qubits, random_state=seed)


def _compile_matrices() -> None:
    """Compile random, shallow and Fourier matrices, exactly and approximately."""
    for gate in _GATES:
        for num_qubits in (2, 3, 4):
            synthesize(_sample_haar_unitary(num_qubits), gate)
    # A long circuit's depth uses a separate loop.
    _ = synthesize(_sample_haar_unitary(6), effort="fast").depth
    synthesize_many([_sample_haar_unitary(3, seed) for seed in range(4)], effort="fast")
    pairs = [(0, 1), (2, 3), (1, 2)] * 2
    shallow_unitary = FactorDAG(
        4, [Block(pair, _sample_haar_unitary(2, seed)) for seed, pair in enumerate(pairs)]
    ).unitary()
    synthesize(shallow_unitary)
    synthesize(shallow_unitary, atol=1e-2)
    synthesize(np.fft.fft(np.eye(16)) / 4)
    synthesize(_sample_haar_unitary(3), gate_error=0.01)


def _compile_states() -> None:
    for gate in _GATES[:2]:
        prepare(_sample_haar_unitary(6)[:, 0], gate=gate)
        prepare(_sample_haar_unitary(4)[:, :2], gate=gate)


def _compile_circuits() -> None:
    """Compile a circuit of Blocks and one of Pauli rotations, on a grid of qubits."""
    rng = np.random.default_rng(0)
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3))
    blocks = [
        Block(rng.permutation(7)[:2].tolist(), _sample_haar_unitary(2, seed)) for seed in range(20)
    ]
    words = ("".join(rng.choice(list("XYZ"), 7)) for _ in range(9))
    rotations = [PauliRotation(tuple(range(7)), word, 0.3) for word in words]
    for factors in (blocks, rotations):
        for placement in ("fixed", "free"):
            compile_dag(
                FactorDAG(7, factors), Options(coupling=grid, effort="fast"), placement=placement
            )


def _compile_hamiltonians() -> None:
    bonds = ["I" * qubit + 2 * axis + "I" * (2 - qubit) for qubit in range(3) for axis in "XYZ"]
    evolve(dict.fromkeys([*bonds, "ZIII"], 1), 0.3, atol=0.1, effort="fast")
    evolve({"ZZI": 1, "IZZ": 1, "XII": 1, "IXI": 1}, 1)
