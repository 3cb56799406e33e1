"""The Cartan-Khaneja-Glaser decomposition and its parts, named as in arXiv:2509.05468.

`majorana_rotation` and `matchgate_circuit` are the same decomposition in so(2n), for free fermions.

>>> basis_words("F", 3)
['XXZ', 'YYZ', 'ZZZ']
"""

import khk_compile.ir  # noqa: F401  (first; see khk_compile.__getattr__)
from khk_compile.cartan.bases import basis, basis_words, coefficients, project
from khk_compile.cartan.gaussian_unitaries import majorana_rotation, matchgate_circuit
from khk_compile.cartan.paper_steps import (
    approximation_error,
    cartan_split,
    conjugate_into_cartan,
    khk_step,
    objective,
    phase_correction,
    regular_element,
    subspace_error,
    theta_x,
    theta_z,
)
from khk_compile.cartan.step import KHKStep

__all__ = [
    "KHKStep",
    "approximation_error",
    "basis",
    "basis_words",
    "cartan_split",
    "coefficients",
    "conjugate_into_cartan",
    "khk_step",
    "majorana_rotation",
    "matchgate_circuit",
    "objective",
    "phase_correction",
    "project",
    "regular_element",
    "subspace_error",
    "theta_x",
    "theta_z",
]
