"""Run every call of a `compile_when_hot` kernel both ways, and print the kernels that disagree.

This is a script, because a process that has called a kernel's compiled code never interprets it.
"""

import json
import sys
from collections import Counter
from copy import deepcopy

import numpy as np

import khk_compile as khk
from khk_compile.linalg import jit
from khk_compile.mapping.scheduling import sort_rows
from khk_compile.pauli.phases import compute_clifford_phase
from khk_compile.pauli.rotations import Rotations
from tests.oracles import CNOT, TOFFOLI, sample_haar_unitary

MAX_CALLS_PER_KERNEL = 40
call_counts = Counter()
mismatches = set()


def to_bytes(value):
    if isinstance(value, tuple):
        return [to_bytes(member) for member in value]
    return None if value is None else np.asarray(value).tobytes()


def select_comparing_function(kernel, _):
    def run_both(*arguments):
        name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
        call_counts[name] += 1
        if call_counts[name] > MAX_CALLS_PER_KERNEL:
            return kernel(*arguments)
        copies = deepcopy(arguments)
        interpreted = jit.build_python_function(kernel.py_func)(*copies)
        result = kernel(*arguments)
        if to_bytes((interpreted, copies)) != to_bytes((result, arguments)):
            mismatches.add(name)
        return result

    return run_both


if __name__ == "__main__":
    jit._select_python_function = select_comparing_function
    for matrix in (
        CNOT,
        sample_haar_unitary(2, 0),
        TOFFOLI,
        np.fft.fft(np.eye(8)) / 8**0.5,
        sample_haar_unitary(3, 3),
    ):
        khk.synthesize(matrix, "cx")
        khk.synthesize(matrix, "sqrt_iswap", effort="fast")
    khk.synthesize(sample_haar_unitary(4, 0), effort="fast")
    khk.evolve({"ZZI": 1, "IYZ": 0.3, "XXX": 1, "IXI": 1}, 0.3, steps=1, effort="fast")
    _ = khk.FactorDAG(2, [khk.TwoQubitGate((0, 1), "cz")] * 1000).depth
    table = khk.synthesize(TOFFOLI, "cz", effort="fast").table
    sort_rows(table, np.arange(len(table))[::-1])
    words = np.random.default_rng(0).integers(4, size=(70, 66))  # bit 63 overflows a Python int
    compute_clifford_phase(Rotations.from_words(words, np.full(70, np.pi / 2)), 66)
    json.dump({"compared": sorted(call_counts), "mismatches": sorted(mismatches)}, sys.stdout)
