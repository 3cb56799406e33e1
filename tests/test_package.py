"""Installation of the package, and the modules that importing it loads."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.oracles import sample_haar_unitary

ROOT = Path(__file__).parent.parent
OPTIONAL_DEPENDENCIES = ("cirq", "pennylane", "matplotlib", "distributed", "jax", "torch", "qiskit")


def run_python(code, **keywords):
    """Run `code` in a new interpreter, and return the completed process with its text output."""
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **keywords)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_package_runs_when_installed_outside_the_checkout(source, tmp_path):
    source_copy, site_directory = tmp_path / "source", tmp_path / "site"
    for name in ("khk_compile", "adapters"):
        shutil.copytree(
            ROOT / name, source_copy / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source_copy)
    if source == "wheel":
        subprocess.run(
            [sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=source_copy, check=True
        )
        (requirement,) = source_copy.glob("dist/*.whl")
    else:
        commit_command = "git -c user.name=test -c user.email=test@localhost commit -qm all"
        subprocess.run(
            f"git init -q && git add . && {commit_command}", shell=True, cwd=source_copy, check=True
        )
        requirement = f"git+{source_copy.as_uri()}"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", site_directory]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", *options, requirement], check=True
    )

    np.save(tmp_path / "u.npy", sample_haar_unitary(3, 0))
    process_options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site_directory)}}
    command = [
        site_directory / "bin" / "khk",
        "compile",
        "u.npy",
        "--gate",
        "sqrt_iswap",
        "--effort",
        "fast",
        "--json",
    ]
    assert json.loads(subprocess.check_output(command, **process_options))["two_qubit_count"] <= 29
    packages = ("khk_compile", "khk_cirq", "khk_pennylane", "khk_qiskit")
    code = f"from importlib.util import find_spec; print([find_spec(n).origin for n in {packages}])"
    assert run_python(code, **process_options).stdout.count(str(site_directory)) == 4


def test_core_runs_without_frameworks_and_import_errors_name_the_extra():
    result = run_python(f"""
import sys
sys.modules.update(dict.fromkeys({OPTIONAL_DEPENDENCIES}))
import numpy, khk_compile.cli
dag = khk_compile.synthesize(numpy.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]])
print(dag.two_qubit_count, dag._repr_svg_())
for attempt in (lambda: __import__("khk_cirq"), lambda: __import__("khk_pennylane"), dag.draw):
    try:
        attempt()
    except ImportError as error:
        print(str(error).split()[-1])
""")
    extras = [f"'khk-compile[{extra}]'" for extra in ("cirq", "pennylane", "plot")]
    assert result.stdout.split() == ["6", "None", *extras], result.stderr


def test_help_imports_no_slow_module():
    slow_modules = {*OPTIONAL_DEPENDENCIES, "numba", "numpy", "networkx", "rich", "openqasm3"}
    output = run_python(f"""
import sys, khk_compile.cli
khk_compile.cli.main(["--help"])
khk_compile.cli.main(["compile", "-h"])
print(set(sys.modules) & {slow_modules})
""").stdout
    assert "decompose" in output
    assert "--calibrated" in output
    assert output.endswith("set()\n")


def test_the_pennylane_adapter_imports_neither_jax_nor_pytorch():
    result = run_python("""
import sys, pennylane as qml
sys.modules.update(jax=None, torch=None)  # after PennyLane, which imports JAX if it is installed
import khk_pennylane
print(len(khk_pennylane.KHKUnitary(qml.numpy.eye(2), 0).decomposition()))
""")
    assert result.stdout == "3\n", result.stderr


def test_package_imports_numpy_and_numba_lazily():
    result = run_python("""
import sys, khk_compile
print("numpy" in sys.modules, khk_compile.__version__.count("."))
khk_compile.FactorDAG(1).to_json()
print("numba" in sys.modules)
""")
    assert result.stdout.split() == ["False", "2", "False"], result.stderr
