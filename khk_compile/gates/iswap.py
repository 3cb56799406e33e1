"""Two-qubit circuits from iSWAP, which is a CZ and a SWAP between Z rotations."""

import numpy as np

from khk_compile.gates.cz import CZ
from khk_compile.gates.gate_matrices import HOP_QASM
from khk_compile.gates.native_gate import ISWAP_POINT, SWAP_POINT, NamedGate
from khk_compile.gates.pair_circuits import PairCircuits, match_target
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import RealArray
from khk_compile.linalg.kak import KAK, build_interaction, compute_kak

_Z_CORRECTION = spinors.from_rotation("z", -np.pi / 2)


class _ISwap(NamedGate):
    def _list_error_columns(self, coordinates: RealArray) -> list[RealArray]:
        one_gate_errors = np.abs(coordinates - ISWAP_POINT).sum(axis=1)
        return [one_gate_errors, np.abs(coordinates[:, 2]), np.zeros_like(one_gate_errors)]

    def _solve_circuits(self, target: KAK, count: int) -> PairCircuits:
        """Adapt a circuit of CZ gates, in which each SWAP exchanges the qubits' rotations."""
        unswapped = (
            target
            if count == 2
            else compute_kak(build_interaction(target.coordinates + SWAP_POINT))
        )
        inner = spinors.multiply(CZ.build_circuits(unswapped, count).layers[:, 1:-1], _Z_CORRECTION)
        inner[:, 0] = inner[:, 0, ::-1]
        return match_target(target, self.matrix, inner)


ISWAP = _ISwap(
    np.diag([1, 1j, 1j, 1])[[0, 2, 1, 3]], "iswap", qasm=HOP_QASM.format("-pi/2"), label="iSWAP"
)
