"""Spin and charge spread at different speeds in a Hubbard chain, compiled for willow_pink.

Two fermions of each spin start on eight sites, with those of spin up in a trap. The trap is then
switched off. The compiled gates are simulated, and compared with the exact evolution.

Usage: python examples/hubbard.py [FIGURE.svg]
"""

import sys
from itertools import combinations, pairwise

import cirq
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

import khk_cirq
import khk_compile as khk

SITE_COUNT = 8
PARTICLE_COUNT = 2  # of each spin
INTERACTION = 3.0
STEP_TIME = 0.3
STEP_COUNTS = range(1, 7)
MODES = cirq.LineQubit.range(2 * SITE_COUNT)  # spin up on each site, and then spin down
HOPPING = -np.eye(SITE_COUNT, k=1) - np.eye(SITE_COUNT, k=-1)
OFFSETS = np.arange(SITE_COUNT) - (SITE_COUNT - 1) / 2
TRAPS = [-4 * np.exp(-(OFFSETS**2) / 2), np.zeros(SITE_COUNT)]
CONFIGURATIONS = [*map(list, combinations(range(SITE_COUNT), PARTICLE_COUNT))]


def build_hamiltonian():
    """Return the Hubbard chain as a Pauli sum."""
    terms = {f"{i}^ {i} {i + SITE_COUNT}^ {i + SITE_COUNT}": INTERACTION for i in range(SITE_COUNT)}
    for first in (0, SITE_COUNT):
        for a, b in pairwise(range(first, first + SITE_COUNT)):
            terms |= {f"{a}^ {b}": -1, f"{b}^ {a}": -1}
    return khk.PauliSum.from_fermions(terms)


def compute_ground_state(trap):
    """Return the amplitude of each of `CONFIGURATIONS`, for one spin in the potential `trap`."""
    orbitals = np.linalg.eigh(HOPPING + np.diag(trap))[1][:, :PARTICLE_COUNT]
    return np.linalg.det(orbitals[CONFIGURATIONS])


def build_preparation():
    """Return the circuit for the Slater determinants of both spins."""
    circuit = cirq.Circuit()
    for trap, qubits in zip(TRAPS, (MODES[:SITE_COUNT], MODES[SITE_COUNT:]), strict=True):
        state = np.zeros(2**SITE_COUNT)
        state[(2 ** (SITE_COUNT - 1) >> np.array(CONFIGURATIONS)).sum(axis=1)] = (
            compute_ground_state(trap)
        )
        line = list(pairwise(range(SITE_COUNT)))
        circuit.append(khk_cirq.prepare(state, qubits, gate="cz", coupling=line).all_operations())
    return circuit


def simulate_densities(routed):
    """Return the occupation after the gates of `routed`, with shape (spins, sites)."""
    qubits = [routed.final_map[mode] for mode in MODES]
    order = [*qubits, *sorted(routed.circuit.all_qubits() - set(qubits))]
    state = routed.circuit.final_state_vector(qubit_order=order, dtype=np.complex128)
    weights = np.abs(state) ** 2
    densities = [weights.reshape(2**mode, 2, -1)[:, 1].sum() for mode in range(len(MODES))]
    return np.reshape(densities, (2, SITE_COUNT))


def compute_exact_densities(time):
    """Return the occupation at `time`, with shape (spins, sites), from the exact evolution."""
    occupations = np.eye(SITE_COUNT)[CONFIGURATIONS].sum(axis=1)
    # On an open chain, a hop passes no other fermion of its spin, and so has no sign.
    positions = np.array(CONFIGURATIONS)
    kinetic = -1.0 * (np.abs(positions[:, None] - positions).sum(axis=2) == 1)
    identity = np.eye(len(kinetic))
    hamiltonian = np.kron(kinetic, identity) + np.kron(identity, kinetic)
    hamiltonian += INTERACTION * np.diag((occupations @ occupations.T).ravel())
    state = expm(-1j * time * hamiltonian) @ np.kron(*map(compute_ground_state, TRAPS))
    weights = np.abs(state.reshape(kinetic.shape)) ** 2
    return np.array([weights.sum(axis=1), weights.sum(axis=0)]) @ occupations


def main(figure_path):
    preparation = build_preparation()
    figure = Figure(figsize=(7, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for index, step_count in enumerate(STEP_COUNTS):
        time = step_count * STEP_TIME
        circuit = preparation + khk_cirq.Evolution(build_hamiltonian(), time, steps=step_count)
        routed = khk_cirq.route_circuit(
            circuit, "willow_pink", from_zero=True, measurements_only=True, effort="fast"
        )
        simulated = simulate_densities(routed)
        exact = compute_exact_densities(time)
        cz_count = sum(op.gate == cirq.CZ for op in routed.circuit.all_operations())
        difference = np.abs(exact - simulated).max()
        print(f"t = {time:.1f}: {cz_count} CZ in depth {routed.depth}, difference {difference:.1e}")
        for axes, weights in zip(panels, ([1, 1], [1, -1]), strict=True):
            axes.plot(weights @ exact, color=f"C{index}", linewidth=1, label=f"t = {time:.1f}")
            axes.plot(weights @ simulated, "o", color=f"C{index}", markersize=4)
    for axes, title in zip(panels, ("charge: up + down", "spin: up - down"), strict=True):
        axes.set(title=title, xlabel="site")
    panels[0].set(ylabel="density")
    panels[1].legend(fontsize="small", ncols=2)
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "hubbard.svg")
