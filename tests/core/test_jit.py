"""A kernel's result does not depend on Numba's cache, or on whether it is compiled."""

import gc
import json
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numba
import pytest

from khk_compile.linalg.jit import compile_when_hot, compiled, leaf

ROOT = Path(__file__).parents[2]
LIBRARY = """
from typing import NamedTuple
import numpy as np
from khk_compile.linalg.jit import leaf

UNUSED = 0
SCALAR = 10
TABLE = np.array([100])
ATTRIBUTE = 1000

class Pair(NamedTuple):
    first: int; second: int

@leaf
def get_offset():
    return SCALAR + 10000

@leaf
def add_offset(x):
    return x + get_offset()
"""
CALLER = """
import kernel_library
from kernel_library import TABLE, add_offset
from khk_compile.linalg.jit import compiled

@compiled
def compute_total(pair):
    return add_offset(pair.first) + TABLE[0] + kernel_library.ATTRIBUTE
"""


@pytest.fixture
def import_and_run(tmp_path, monkeypatch):
    """Return a function that imports both modules anew, and returns the total and cache hits."""

    def import_and_run(library_source):
        for name, source in (("kernel_library", library_source), ("kernel_caller", CALLER)):
            path = tmp_path / f"{name}.py"
            path.write_text(source)
            module = ModuleType(name)
            monkeypatch.setitem(sys.modules, name, module)
            exec(compile(source, path, "exec"), vars(module))
        total = module.compute_total(module.kernel_library.Pair(1, 2))
        return total, module.compute_total.stats.cache_hits.total()

    return import_and_run


@pytest.mark.parametrize(
    ("old_text", "new_text", "expected"),
    [
        ("+ 10000", "+ 20000", (21111, 0)),
        ("SCALAR = 10", "SCALAR = 20", (11121, 0)),
        ("[100]", "[200]", (11211, 0)),
        ("ATTRIBUTE = 1000", "ATTRIBUTE = 2000", (12111, 0)),
        ("first: int; second: int", "second: int; first: int", (11112, 0)),
        ("UNUSED = 0", "UNUSED = 1\n\n", (11111, 1)),
    ],
)
def test_cache_is_invalidated_only_by_dependencies(import_and_run, old_text, new_text, expected):
    assert import_and_run(LIBRARY) == (11111, 0)
    assert import_and_run(LIBRARY.replace(old_text, new_text)) == expected


def test_interpreted_kernels_match_compiled_code_bit_for_bit():
    command = [sys.executable, "-m", "tests.core.interpreter_probe"]
    outcome = json.loads(subprocess.check_output(command, cwd=ROOT))
    sources = (path.read_text() for path in (ROOT / "khk_compile").rglob("*.py"))
    decorator_line = f"\n@{compile_when_hot.__name__}\n"
    assert len(outcome["compared"]) == sum(text.count(decorator_line) for text in sources)
    assert outcome["mismatches"] == []


def test_complex_products_skip_infinity_recovery_only_in_our_kernels():
    def multiply(x, y):
        x *= y
        return 2 * x * 1j

    operands = complex("inf+infj"), 1 + 0j
    assert compiled(multiply)(1 + 2j, 3 - 1j) == -10 + 10j
    assert repr(compiled(multiply)(*operands)) == "(nan+nanj)"
    assert "inf" in repr(numba.njit(multiply)(*operands))


def test_callee_has_one_signature_for_literal_and_variable_arguments():
    double = leaf(lambda x: 2 * x)
    assert compiled(lambda x: double(1) + double(2) + double(x))(3) == 12
    assert double.signatures == [(numba.int64,)]


def test_garbage_collector_is_enabled_after_failed_compilation():
    with pytest.raises(numba.TypingError):
        compiled(lambda x: x.missing_attribute)(1)
    assert gc.isenabled()


WITHOUT_JIT = """
import khk_compile as khk
from tests.oracles import TOFFOLI, compute_dag_error
dag = khk.synthesize(TOFFOLI, effort="fast")
print(dag.two_qubit_count, compute_dag_error(dag, TOFFOLI) < 1e-12)
gates = [khk.TwoQubitGate(pair, "cx") for pair in ((0, 3), (1, 2), (0, 2), (1, 3))]
source = khk.FactorDAG(4, gates)
options = khk.Options(coupling=[(0, 1), (1, 2), (2, 3)], effort="fast")
print(compute_dag_error(khk.api.compile_dag(source, options).dag, source.unitary()) < 1e-12)
"""


@pytest.mark.slow
def test_synthesis_and_routing_run_with_numba_disabled():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", WITHOUT_JIT]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert output.split() == ["6", "True", "True"]
