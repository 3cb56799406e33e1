"""A quench of a 50-spin XY chain on willow_pink, with its simulated and exact light cones.

The middle spin is flipped, and the excitation spreads. The chain maps to free fermions, so its
circuit needs no Trotter steps. The compiled gates are simulated as a matrix product state.

Usage: python examples/quench.py [FIGURE.svg]
"""

import sys
from itertools import pairwise

import cirq
import cirq_google
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

import khk_cirq

DEVICE = cirq_google.engine.create_device_from_processor_id("willow_pink")
SPINS = cirq.LineQubit.range(50)
MIDDLE_INDEX = len(SPINS) // 2
HOPPING = np.random.default_rng(0).uniform(0.8, 1.2, len(SPINS) - 1)
TIMES = np.linspace(1, 12, 12)
MIN_SCHMIDT_VALUE = 1e-6


def compile_quench(time):
    """Flip the middle spin, evolve for `time`, and return that circuit routed on `DEVICE`."""
    hamiltonian = sum(
        hopping / 2 * (cirq.X(a) * cirq.X(b) + cirq.Y(a) * cirq.Y(b))
        for hopping, (a, b) in zip(HOPPING, pairwise(SPINS), strict=True)
    )
    quench = cirq.Circuit(cirq.X(SPINS[MIDDLE_INDEX]), khk_cirq.Evolution(hamiltonian, time))
    return khk_cirq.route_circuit(quench, DEVICE, atol=1e-3)


def compute_flip_probabilities(time):
    """Return the exact probability that each spin is flipped at `time`.

    A single flip evolves as one particle, so this needs only the hopping matrix.
    """
    hopping_matrix = np.diag(HOPPING, 1) + np.diag(HOPPING, -1)
    return np.abs(expm(-1j * time * hopping_matrix)[MIDDLE_INDEX]) ** 2


def simulate_flip_probabilities(routed):
    """Return the probability that each spin is flipped after the gates of `routed`.

    The simulation is Vidal's time-evolving block decimation.
    """
    sites = {routed.initial_map[spin]: site for site, spin in enumerate(SPINS)}
    tensors = [np.array([1, 0], complex).reshape(1, 2, 1) for _ in SPINS]
    schmidt_values = [np.ones(1) for _ in SPINS]  # of the bond to the left of each site
    for op in routed.circuit.all_operations():
        left, *right = sorted(sites[qubit] for qubit in op.qubits)
        if not right:
            tensors[left] = np.einsum("st,atb->asb", cirq.unitary(op), tensors[left])
            continue
        assert op.gate == cirq.CZ and right == [left + 1]
        theta = np.einsum("asb,btc,st->astc", tensors[left], tensors[left + 1], [[1, 1], [1, -1]])
        theta = theta.reshape(2 * len(theta), -1)
        _, singular_values, vh = np.linalg.svd(
            np.repeat(schmidt_values[left], 2)[:, None] * theta, False
        )
        rank = np.count_nonzero(singular_values > MIN_SCHMIDT_VALUE)
        tensors[left] = (theta @ vh[:rank].conj().T).reshape(-1, 2, rank)
        tensors[left + 1], schmidt_values[left + 1] = (
            vh[:rank].reshape(rank, 2, -1),
            singular_values[:rank],
        )
    final_sites = [sites[routed.final_map[spin]] for spin in SPINS]
    return np.array(
        [np.linalg.norm(schmidt_values[k][:, None] * tensors[k][:, 1]) ** 2 for k in final_sites]
    )


def main(figure_path):
    light_cones = {"exact": [], "compiled for willow_pink": []}
    for time in TIMES:
        routed = compile_quench(time)
        DEVICE.validate_circuit(routed.circuit)
        exact = compute_flip_probabilities(time)
        simulated = simulate_flip_probabilities(routed)
        for cone, row in zip(light_cones.values(), (exact, simulated), strict=True):
            cone.append(row)
        cz_count = sum(op.gate == cirq.CZ for op in routed.circuit.all_operations())
        difference = np.abs(exact - simulated).max()
        print(f"t = {time:g}: {cz_count} CZ in depth {routed.depth}, difference {difference:.1e}")
    figure = Figure(figsize=(7, 3), layout="constrained")
    for axes, (title, cone) in zip(figure.subplots(1, 2), light_cones.items(), strict=True):
        image = axes.pcolormesh(range(len(SPINS)), TIMES, cone, vmin=0, vmax=0.2, rasterized=True)
        axes.set(title=title, xlabel="spin", ylabel="time")
    figure.colorbar(image, label="probability of a flip")
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "quench.svg")
