"""Reduce large rotation angles, whose sums would lose significant digits."""

from dataclasses import replace

import numpy as np

from khk_compile.ir import FactorDAG, PauliRotation, Rewrite
from khk_compile.tolerances import LARGE_ANGLE


def reduce_angles(dag: FactorDAG) -> FactorDAG:
    """Return `dag` with the constant part of each large rotation angle reduced modulo 4π.

    >>> reduce_angles(FactorDAG(1, [PauliRotation((0,), "Z", 1000 * np.pi + 1)])).factors[0].angle
    ... # doctest: +ELLIPSIS
    0.9999999999...
    """
    rewrite = Rewrite(dag)
    for stack in dag.stacks_of(PauliRotation):
        large_rotations = stack.select(np.abs(stack.values) > LARGE_ANGLE)
        if len(large_rotations):
            # Sine and cosine reduce their argument exactly; a remainder by a rounded 4π does not.
            angles = 2 * np.arctan2(
                np.sin(large_rotations.values / 2), np.cos(large_rotations.values / 2)
            )
            rewrite.replace(large_rotations.nodes, [replace(large_rotations, values=angles)])
    return rewrite.finish()
