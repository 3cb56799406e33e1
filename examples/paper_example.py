"""The worked example in Appendix A of Mora Rodríguez et al., arXiv:2509.05468, step by step.

The paper prints its numbers as fractions, accurate to about four digits. The K factors are not
unique, so this compares m0, the coefficients of m1, and the spectrum of f.
"""

import warnings

import numpy as np

import khk_compile as khk
from khk_compile import cartan

REAL_PART = """
    -0.366812 -0.258836  0.309267 -0.168971 -0.324275 -0.168971 -0.402075  0.258836
     0.198188  0.239018  0.217209  0.280576  0.217209  0.042155 -0.198188  0.502697
     0.081315  0.124874 -0.113953 -0.536313  0.113835 -0.536313  0.102941 -0.124874
    -0.026316  0.254753 -0.184492 -0.415852 -0.184492 -0.019144  0.026316  0.491071
    -0.006061 -0.433832 -0.330526  0.034985  0.443160  0.034985  0.001272  0.433832
     0.202759  0.452659 -0.050109 -0.240055 -0.050109  0.476708 -0.202759  0.051378
    -0.398726  0.285885 -0.214854  0.123153  0.364812  0.123153 -0.372236 -0.285885
    -0.279960 -0.006579  0.015385  0.280470  0.015385  0.029372  0.279960  0.179089
"""
IMAGINARY_PART = """
     0.155213 -0.027460 -0.002663 -0.011688  0.219653 -0.011688  0.487603  0.027460
     0.205329  0.089457  0.251309  0.136179  0.251309 -0.415116 -0.205329 -0.165059
     0.124287  0.016842  0.563325  0.000000  0.125399  0.000000 -0.036125 -0.016842
     0.184024 -0.266033 -0.338731  0.143000 -0.338731  0.093985 -0.184024 -0.232252
    -0.269720  0.005708  0.245536  0.087702 -0.290462  0.087702  0.287402 -0.005708
    -0.312500  0.110990  0.184282 -0.213210  0.184282  0.277559  0.312500 -0.149387
     0.483209  0.020630  0.065524  0.116776 -0.223671  0.116776  0.116081 -0.020630
     0.144578 -0.477387  0.241275 -0.416667  0.241275  0.396875 -0.144578 -0.117849
"""
G = np.loadtxt(REAL_PART.splitlines()) + 1j * np.loadtxt(IMAGINARY_PART.splitlines())

H_BASIS = dict(zip(cartan.basis_words("H", 3), cartan.basis("H", 3), strict=True))
M0 = H_BASIS["XXX"] - H_BASIS["ZZX"]
# The paper's coefficients multiply i·word, whereas the basis elements are (i/2)·word.
PRINTED_M1 = {
    "IIZ": -129 / 452,
    "IXZ": 74 / 455,
    "IZZ": -327 / 803,
    "XIZ": 299 / 980,
    "XXZ": 333 / 760,
    "XYZ": 64 / 309,
    "XZZ": -87 / 788,
    "YXZ": 196 / 709,
    "YYZ": -67 / 553,
    "YZZ": 87 / 788,
    "ZIZ": -299 / 980,
    "ZXZ": -196 / 709,
    "ZYZ": 64 / 309,
    "ZZZ": 7 / 40,
}
PRINTED_F = {"XXZ": -129 / 452, "YYZ": 121 / 226, "ZZZ": 323 / 452}


def main():
    warnings.simplefilter("ignore", khk.RoundedInputWarning)
    k00, m0 = cartan.cartan_split(G)
    print(f"m0 is (i/2)(XXX - ZZX) to within {np.abs(m0 - M0).max():.0e}")

    # m0 lies in the span of H_3 already, so K01 is the identity and K00 is split next.
    m1 = cartan.cartan_split(k00, "X")[1]
    coefficients = cartan.coefficients(m1)
    print("m1     ours   printed")
    for word, printed in PRINTED_M1.items():
        print(f"{word} {coefficients[word] / 2:8.4f} {printed:8.4f}")

    f = cartan.conjugate_into_cartan(cartan.project(m1, "K1"), "F")[1]
    printed_f = np.tensordot(2 * np.array(list(PRINTED_F.values())), cartan.basis("F", 3), 1)
    print("spectrum of f, ours:   ", np.linalg.eigvalsh(-1j * f).round(4))
    print("spectrum of f, printed:", np.linalg.eigvalsh(-1j * printed_f).round(4))
    print(f"E_s(f) = {cartan.subspace_error(f, 'F'):.0e}")


if __name__ == "__main__":
    main()
