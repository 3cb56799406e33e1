"""Two-qubit circuits, and their completion from correct Weyl coordinates to a target matrix."""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.linalg.kak import KAK, compute_kak, mirror_kak, to_local_matrices
from khk_compile.tolerances import NEGLIGIBLE


class PairCircuits(NamedTuple):
    """Two-qubit circuits, one in each row: local layers that alternate with a native gate."""

    layers: ComplexArray  # spinors, with shape (rows, layers in time order, qubits, 2)
    phases: ComplexArray
    errors: RealArray  # bounds on the distance from the target, in the spectral norm
    angles: RealArray  # shape (rows, gates, 1), or (rows, gates, 0) for a gate without an angle

    @staticmethod
    def from_layers(
        layers: ComplexArray, phases: ComplexArray, errors: RealArray
    ) -> "PairCircuits":
        """Return the circuits with these `layers`, for a gate that has no angle."""
        return PairCircuits(layers, phases, errors, np.empty((len(layers), layers.shape[1] - 1, 0)))

    def substitute_gate(self, replacement: "PairCircuits") -> "PairCircuits":
        """Return these circuits with each gate replaced by the one-gate circuit `replacement`."""
        (before, after) = replacement.layers[0]
        layers = self.layers.copy()
        layers[:, 1:] = spinors.multiply(layers[:, 1:], after)
        layers[:, :-1] = spinors.multiply(before, layers[:, :-1])
        gate_count = layers.shape[1] - 1
        return self._replace(layers=layers, phases=self.phases * replacement.phases**gate_count)


def match_target(
    target: KAK, gate: ComplexArray, inner_layers: ComplexArray | None = None
) -> PairCircuits:
    """Return circuits for `target`, by adding a first and a last layer to a circuit of `gate`.

    `inner_layers` are the layers between the gates, with shape (rows, gates - 1, 2, 2). With None,
    each circuit has one gate.
    """
    inner_layers = (
        np.empty((len(target.phase), 0, 2, 2), dtype=complex)
        if inner_layers is None
        else inner_layers
    )
    matrices = np.broadcast_to(gate, (len(inner_layers), 4, 4))
    for layer in inner_layers.swapaxes(0, 1):
        matrices = gate @ to_local_matrices(layer) @ matrices
    template = compute_kak(matrices)
    if (distances := _compute_coordinate_distance(target, template)).max() > NEGLIGIBLE / 10:
        mirrored = mirror_kak(template)
        is_mirror_closer = _compute_coordinate_distance(target, mirrored) < distances
        for field, mirrored_field in zip(template, mirrored, strict=True):
            field[is_mirror_closer] = mirrored_field[is_mirror_closer]
    return add_outer_layers(target, template, inner_layers)


def add_outer_layers(target: KAK, template: KAK, inner_layers: ComplexArray) -> PairCircuits:
    """Return circuits for `target`, by adding a first and a last layer to `inner_layers`.

    `template` is the KAK decomposition of the circuit without those two layers.
    """
    first = spinors.multiply(spinors.invert(template.right), target.right)
    last = spinors.multiply(target.left, spinors.invert(template.left))
    layers = np.concatenate([first[:, None], inner_layers, last[:, None]], axis=1)
    return PairCircuits.from_layers(
        layers, target.phase / template.phase, _compute_coordinate_distance(target, template)
    )


def _compute_coordinate_distance(first: KAK, second: KAK) -> RealArray:
    """Return the L1 distance between the Weyl coordinates of `first` and `second`, by row."""
    distances: RealArray = np.abs(first.coordinates - second.coordinates).sum(axis=1)
    return distances
