"""Run the benchmarks, and write their sections of docs/benchmarks.md.

Usage: python -m benchmarks [SECTION...]
"""

import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.common import DOCS_DIRECTORY

SECTIONS = (
    "structure",
    "approximation",
    "states",
    "data",
    "circuits",
    "algorithms",
    "networks",
    "evolutions",
    "goals",
    "layers",
    "fermions",
    "devices",
    "interfaces",
    "noise",
    "parameters",
    "families",
    "gates",
    "counts",
    "speed",
    "accelerator",
    "cliffs",
    "scale",
    "paper",
)
# The distribution name of each library, for looking up its version.
PACKAGES = {
    "NumPy": "numpy",
    "SciPy": "scipy",
    "Numba": "numba",
    "Qiskit": "qiskit",
    "Cirq": "cirq-core",
    "PennyLane": "pennylane",
    "pytket": "pytket",
    "BQSKit": "bqskit",
    "OpenFermion": "openfermion",
    "ffsim": "ffsim",
    "Symphony": "phoenix-quantum",
}
INTRODUCTION = """# Benchmarks

`make bench` writes this page, in about an hour; `make bench ONLY=speed` rewrites one section.
Run it on an idle machine. Times are wall-clock, and only ratios within one table are comparable.
An error is the spectral norm of the difference from the input, by the framework's own matrix of
the circuit. Ours includes the global phase; a peer's is taken at the phase that suits it best.

Measured on {hardware}, with Python {python} and these libraries:
{packages}.
"""


def describe_hardware():
    """Return the core count, CPU model and memory size of this machine as text."""
    cpuinfo_path = Path("/proc/cpuinfo")
    cpu_model = (
        re.search(r"model name\s*: (.*)", cpuinfo_path.read_text())
        if cpuinfo_path.exists()
        else None
    )
    memory_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    cpu_name = cpu_model[1] if cpu_model else platform.machine()
    return f"{os.cpu_count()} cores of {cpu_name} and {memory_gb:.0f} GB"


def main(section_names):
    """Run `section_names`, or by default all sections that need no GPU, and update the page."""
    if unknown_names := set(section_names) - set(SECTIONS):
        sys.exit(f"section must be one of {', '.join(SECTIONS)}, got {unknown_names.pop()!r}")
    page_path = DOCS_DIRECTORY / "benchmarks.md"
    parts = re.split(r"<!-- (\w+) -->\n", page_path.read_text() if page_path.exists() else "")
    section_texts = dict(zip(parts[1::2], parts[2::2], strict=True))
    packages = ", ".join(f"{name} {version(package)}" for name, package in PACKAGES.items())
    introduction = INTRODUCTION.format(
        hardware=describe_hardware(), python=platform.python_version(), packages=packages
    )
    for name in section_names or [name for name in SECTIONS if name != "accelerator"]:
        # Run each section in its own process, so its caches and threads do not affect the next.
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        section_texts[name] = subprocess.run(
            command, check=True, stdout=subprocess.PIPE, text=True
        ).stdout
        print(section_texts[name], flush=True)
        body = "".join(
            f"<!-- {name} -->\n{section_texts[name]}" for name in SECTIONS if name in section_texts
        )
        page_path.write_text(f"{introduction}\n{body}")


if __name__ == "__main__":
    main(sys.argv[1:])
