"""The flags, with their defaults and help. NumPy is not imported, so that --help is fast."""

from dataclasses import dataclass, field
from typing import Any

import typer

from khk_compile.tolerances import DEFAULT_INPUT_ATOL


def _declare_flag(default: Any, help: str, *names: str, **keywords: Any) -> Any:
    """Return a dataclass field whose metadata holds the Typer option for a flag."""
    option = typer.Option(default, *names, help=help, **keywords)
    return field(default=default, metadata={"option": option})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The value of each flag. Flags that a command lacks keep their defaults."""

    files: list[str]

    # The hardware.
    gate: str | None = _declare_flag(
        None,
        "cx, cz, sqrt_iswap, sqrt_iswap_inv, syc, iswap, ecr, rzz, or a file with a 4x4 matrix."
        " [default: the device's, or cx]",
        metavar="NAME|FILE",
    )
    coupling: str | None = _declare_flag(
        None, "line, ring, or pairs such as 0-1,1-2. [default: all pairs]"
    )
    device: str | None = _declare_flag(None, "sycamore, sycamore23, rainbow, weber or willow_pink.")
    calibrated: bool = _declare_flag(
        False, "Compile to the device's gates as they were measured.", "--calibrated"
    )
    gate_error: str | None = _declare_flag(
        None,
        "Trade accuracy for the best expected fidelity, if a two-qubit gate fails with"
        " probability P. 'noise' takes the device's errors.",
        metavar="P|noise",
    )
    idle_cost: float | None = _declare_flag(
        None, "An idle qubit's cost per layer, in two-qubit gates. [default: the device's, or 0]"
    )
    initial_map: str | None = _declare_flag(
        None,
        "The node on which each qubit starts, such as 2,0,1; on a device 5_2,5_3,6_3.",
        metavar="NODES",
    )

    # The evolution.
    time: float = _declare_flag(..., "The t of exp(-iHt).")
    steps: int | None = _declare_flag(None, "Exactly this many steps of a product formula.", min=1)
    order: int | None = _declare_flag(
        None, "The product formula's order: 1, 2, 4, 6 or 8. [default: 2 with --steps]"
    )

    # The search.
    effort: str = _declare_flag("balanced", "fast, balanced or best.")
    atol: float | None = _declare_flag(
        None, "The bound on the error, in the spectral norm. [default: 1e-10]"
    )
    min_fidelity: float | None = _declare_flag(
        None, "In place of --atol: the least process fidelity, or a state's squared overlap."
    )
    observables: list[str] | None = _declare_flag(  # noqa: RUF009
        None,
        "Only this Pauli sum's expectation value must be within --atol, such as 'Z0 Z1'. Repeat it"
        " for more. Z alone stands for Z on each qubit.",
        "--observable",
        metavar="SUM",
    )
    seed: int = _declare_flag(0, "The random seed of the fits and searches.")
    method: str = _declare_flag("direct", "How a KHK step is computed: direct or involution.")
    accelerator: str = _declare_flag("cpu", "cpu, or cuda to run the large fits on a GPU.")
    time_limit: float | None = _declare_flag(None, "Seconds of numerical work for each file.")
    levels: int | None = _declare_flag(None, "The maximum number of recursion levels.", min=0)
    processes: int = _declare_flag(
        1, "The number of worker processes.", "--jobs", "-j", min=1, max=1024
    )
    scheduler: str | None = _declare_flag(
        None, "The address of a Dask scheduler.", metavar="ADDRESS"
    )

    # The input.
    little_endian: bool = _declare_flag(
        False, "Qubit 0 is least significant, as in Qiskit.", "--little-endian"
    )
    key: str | None = _declare_flag(None, "The array's name, in a file that holds several.")
    input_atol: float = _declare_flag(DEFAULT_INPUT_ATOL, "How far from unitary the input may be.")
    normalize: bool = _declare_flag(False, "Scale each column to length 1.", "--normalize")
    pad: bool = _declare_flag(False, "Append zeros up to a power of two.", "--pad")
    from_zero: bool = _declare_flag(False, "A circuit's qubits all start in |0>.", "--from-zero")
    measurements_only: bool = _declare_flag(
        False, "Only the measurements' statistics must be correct.", "--measurements-only"
    )
    clean_ancillas: int = _declare_flag(
        0, "Add this many qubits in |0> to a circuit, for its controlled gates.", min=0
    )
    placement: str | None = _declare_flag(
        None,
        "Fixed keeps qubit k at k, and free lets qubits start and end anywhere."
        " [default: free with --device, or for OpenQASM with --coupling]",
    )
    u_phase: str | None = _declare_flag(
        None,
        "The phase convention of U, u2 and u3 in OpenQASM 3: qiskit or spec."
        " Required where it changes the result, as under ctrl @.",
    )

    # The output.
    no_barriers: bool = _declare_flag(
        False, "Respect barriers, but do not write them: Cirq reads none.", "--no-barriers"
    )
    output: str | None = _declare_flag(
        None, "A file, a directory, or - for standard output.", "--output", "-o", metavar="OUT"
    )
    circuit_format: str | None = _declare_flag(
        None,
        "qasm3 (.qasm, for Qiskit), qasm2 (.qasm2, also for Cirq and PennyLane), cirq (.cirq.json)"
        " or dag (.json). [default: by OUT]",
        "--format",
    )
    picture_format: str | None = _declare_flag(None, "svg or png. [default: by OUT]", "--format")
    kind: str = _declare_flag(
        "circuit", "circuit, factors (the Cartan factors on wires) or graph (their DAG)."
    )
    rows: int | None = _declare_flag(
        None, "The maximum number of rows in the picture.", min=1, max=100
    )
    as_json: bool = _declare_flag(False, "Print one JSON object for each file.", "--json")
    explain: bool = _declare_flag(False, "List each pass, and the gates it saved.", "--explain")
