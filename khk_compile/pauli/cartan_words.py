"""The abelian bases H_n and F_n of Khaneja and Glaser, and the Clifford that diagonalises them."""

from functools import cache, reduce
from itertools import product

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, apply_walsh_transform

CARTAN_AXIS = {"h": "x", "f": "z"}  # the axis about which each algebra rotates the last qubit


def list_cartan_words(algebra: str, num_qubits: int) -> list[str]:
    """Return the words of H_n ("h") or F_n ("f") in alphabetical order, for 3 or more qubits.

    >>> list_cartan_words("h", 3), list_cartan_words("f", 3)
    (['IIX', 'XXX', 'YYX', 'ZZX'], ['XXZ', 'YYZ', 'ZZZ'])
    """
    alternatives = [["II", "XX", "YY", "ZZ"], *[["I", "X"]] * (num_qubits - 3)]
    words = ["".join(parts) + CARTAN_AXIS[algebra].upper() for parts in product(*alternatives)]
    return words if algebra == "h" else words[1:]


@cache
def build_clifford_frame(num_controls: int) -> ComplexArray:
    """Return the Clifford B that diagonalises the Cartan words without their last Pauli.

    It is the Bell basis on the first two qubits and a Hadamard on each other one.
    """
    bell = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 1, 0, -1], [1, 0, -1, 0]])
    signs = reduce(np.kron, [np.array([[1, 1], [1, -1]])] * (num_controls - 2), bell)
    frame: ComplexArray = signs * complex(2 ** ((1 - num_controls) / 2))
    frame.flags.writeable = False
    return frame


@cache
def _compute_z_masks(size: int) -> tuple[IntArray, RealArray]:
    """Return the bit mask and sign of the Z product that B maps each of `size` words to."""
    quarter = size // 4
    masks = np.add.outer(np.array([0b00, 0b10, 0b11, 0b01]) * quarter, np.arange(quarter))
    return masks.ravel(), np.repeat([1.0, 1.0, -1.0, 1.0], quarter)


def angles_to_coefficients(angles: RealArray) -> RealArray:
    """Return the coefficients on (i/2)·word of the multiplexer with `angles` in the frame B.

    The first coefficient is that of the identity word, which H_n has and F_n lacks.
    """
    masks, signs = _compute_z_masks(angles.shape[-1])
    coefficients: RealArray = apply_walsh_transform(angles)[..., masks] * (-signs / len(masks))
    return coefficients


def coefficients_to_angles(coefficients: RealArray) -> RealArray:
    """Return the multiplexer angles, in the frame B, for `coefficients` on H_n or F_n."""
    word_count = coefficients.shape[-1]
    missing_count = word_count % 2
    masks, signs = _compute_z_masks(word_count + missing_count)
    spectrum = np.zeros((*coefficients.shape[:-1], word_count + missing_count))
    spectrum[..., masks[missing_count:]] = -signs[missing_count:] * coefficients
    return apply_walsh_transform(spectrum)
