from io import StringIO

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.visualization import array_to_latex

import khk_compile as khk
from tests.oracles import CNOT, sample_haar_unitary

H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
T = np.diag([1, np.exp(1j * np.pi / 4)])
FOURIER = np.fft.ifft(np.eye(8), norm="ortho")
HADAMARD_LATEX = r"\begin{pmatrix} 1 & 1 \\ 1 & -1 \end{pmatrix}"
DOCUMENT = r"""\documentclass{article}
\begin{document}
The gate of $2$ qubits, at 50\% of the cost: % \begin{pmatrix} 0 \end{pmatrix}
\begin{equation}\label{eq:1}
  \mathrm{CNOT} = \left[ \begin{array}{@{}cc|cc@{}}
    1 & 0 & 0 & 0 \\[2pt] 0 & 1 & 0 & 0 \\ \hline  % the target flips below
    0 & 0 & 0 & 1 \\ 0 & 0 & 1 & 0 \\
  \end{array} \right].
\end{equation}
It has $4$ rows.
\end{document}
"""


def load_text(text):
    return khk.load_matrix(StringIO(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (rf"\frac{{1}}{{\sqrt{{2}}}}{HADAMARD_LATEX}", H),
        (rf"$$H = \tfrac1{{\sqrt2}} \, {HADAMARD_LATEX}$$", H),
        (rf"\[ H := {{1 \over \sqrt 2}} \cdot {HADAMARD_LATEX}, \]", H),
        (rf"1/\sqrt{{2}} {HADAMARD_LATEX}", H),
        (rf"2^{{-1/2}} {HADAMARD_LATEX}", H),
        (rf"{HADAMARD_LATEX} / \sqrt{{2}}", H),
        (rf"-i{HADAMARD_LATEX}", -1j * np.sqrt(2) * H),
        (rf"\begin{{align*}} U &= -{HADAMARD_LATEX} \\ \end{{align*}}", -np.sqrt(2) * H),
        (f"Hadamard gate\n\\frac{{1}}{{\\sqrt 2}}\n{HADAMARD_LATEX}\nfrom the notes", H),
        (f"\\frac{{1}}{{\\sqrt 2}}\n\n\\left(\n\n{HADAMARD_LATEX}\n\n\\right)", H),
        (f"Hadamard gate\n{HADAMARD_LATEX}", np.sqrt(2) * H),
        (r"\begin{bmatrix}1&0\\0&e^{i\pi/4}\end{bmatrix}", T),
        (r"\begin{bmatrix*}[r]1&\\&\frac{1+i}{\sqrt2}\end{bmatrix*}", T),
        (
            r"e^{i\frac{\pi}{8}}\left(\begin{smallmatrix}"
            r"\mathrm{e}^{-\mathrm{i}\pi/8}&0\\0&\exp(i2\pi/16)\end{smallmatrix}\right)",
            T,
        ),
        (r"\begin{matrix}\phantom{-}1&0\\0&\cos\frac\pi4+i\sin\left(\pi/4\right)\end{matrix}", T),
        (r"\begin{matrix}0{,}6&-8\times10^{-1}\\8e-1&(.6)\end{matrix}", [[0.6, -0.8], [0.8, 0.6]]),
        (r"{\displaystyle H={\frac {1}{\sqrt {2}}}{\begin{bmatrix}1&1\\1&-1\end{bmatrix}}}", H),
        (r"\frac1{\sqrt2}\pmatrix{1&1\cr 1&{-1}}", H),
        (r"\mqty(1&(1)\\1&-1)/\sqrt2", H),
        (r"\begin{pmatrix}\color{red}{1}&\cdot\\.&\sqrt[4]{\text{-}1}\end{pmatrix}", T),
        (r"\pmatrix{1&0\cr0&\cos(45^\circ)+\mathbb{i}\operatorname{sin}(\pi/4)}", T),
        (r"\pmatrix{1&0\cr0&\omega^2}, \quad\text{where } \omega = e^{i\pi/8}.", T),
        (r"With $\theta=\pi/4$: $\pmatrix{1&0\cr0&\cos\theta+i\sin\theta}$", T),
        (f"2\n\\frac1{{\\sqrt2}}{HADAMARD_LATEX}", H),
        ("2\n\\pmatrix{0&1\\cr1&0}", [[0, 1], [1, 0]]),
        ("2\n\\pmatrix{0&.5\\cr.5&0}", [[0, 1], [1, 0]]),
        (repr(array_to_latex(FOURIER, source=True)), FOURIER),
        (DOCUMENT, CNOT),
        (array_to_latex(FOURIER, source=True), FOURIER),
        (
            array_to_latex(sample_haar_unitary(2, 0), precision=16, source=True),
            sample_haar_unitary(2, 0),
        ),
        (
            sympy.latex(
                sympy.Matrix(8, 8, lambda j, k: sympy.exp(sympy.I * sympy.pi * j * k / 4))
                / sympy.sqrt(8)
            ),
            FOURIER,
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_handwritten_and_generated_latex_loads_expected_matrix(text, expected):
    assert np.abs(load_text(text) - expected).max() < 2e-15


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rf"{HADAMARD_LATEX}^\dagger", "next to the matrix"),
        (rf"\left({HADAMARD_LATEX}\right)^{{1}}", "next to the matrix"),
        (rf"1 + 2{HADAMARD_LATEX}", "not a factor"),
        (rf"I \otimes {HADAMARD_LATEX}", "not a factor"),
        (rf"\exp\left(i{HADAMARD_LATEX}\right)", "not a factor"),
        (rf"\overline{{{HADAMARD_LATEX}}}", "not a factor"),
        (HADAMARD_LATEX * 2, "column 46: a second matrix"),
        (HADAMARD_LATEX[:-13], r"has no \\end"),
        (HADAMARD_LATEX.replace("pmatrix", "vmatrix"), "holds no pmatrix"),
        (HADAMARD_LATEX.replace("-1", r"\omega"), r"column 30: '\\omega' is not a number"),
        (HADAMARD_LATEX.replace("-1", r"\input{u}"), r"\\input is not known"),
        (HADAMARD_LATEX.replace("-1", r"1/2i"), "'1/2i' is ambiguous"),
        (HADAMARD_LATEX.replace("-1", r"\cos\pi/2"), "bracket the argument"),
        (HADAMARD_LATEX.replace("-1", r"\sqrt[n]{1}"), "not a number"),
        (HADAMARD_LATEX.replace("-1", r"1\frac{1}{2}"), "a sum or a product"),
        (r"\pmatrix{1&0\cr0&\omega}, \omega=1, \omega=i", "omega is not known"),
        (r"\pmatrix{1&0\cr0&\omega}, 2\omega=1", "omega is not known"),
        (r"\pmatrix{1&0\cr0&1", "never closed"),
        (HADAMARD_LATEX.replace("-1", r"\frac{1}"), "not a number"),
        (HADAMARD_LATEX.replace("-1", "1. 25"), "'1. 25' is not a number"),
        (HADAMARD_LATEX.replace("-1", r"2^10"), "put braces around 10"),
        (HADAMARD_LATEX.replace("-1", r"\frac10"), "infinite"),
        (HADAMARD_LATEX.replace("-1", "{" * 9999), "too long"),
        (HADAMARD_LATEX.replace("& -1", ""), "this row has 1 entries"),
        (array_to_latex(np.eye(16), source=True), r"truncated by '\\cdots'"),
    ],
    ids=lambda value: value[-30:],
)
def test_invalid_latex_raises_input_error_with_cause(text, message):
    with pytest.raises(khk.InputError, match=message):
        load_text(text)


@settings(max_examples=300)
@given(st.integers(60, 330), st.integers(0, 9), st.text("{}[]()&\\^_$?%-/ 1ie\n", max_size=4))
def test_corrupted_latex_is_parsed_or_raises_input_error(start, length, inserted):
    try:
        matrix = load_text(DOCUMENT[:start] + inserted + DOCUMENT[start + length :])
    except khk.InputError as error:
        assert str(error).startswith("the input: ")
    else:
        assert matrix.shape == (4, 4)
