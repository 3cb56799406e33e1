"""Convert the hardware flags to a native gate, device qubits and a coupling graph."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import entry_points
from typing import Any, NamedTuple

import networkx as nx

from khk_compile.cli.messages import report_for_file
from khk_compile.cli.settings import Settings
from khk_compile.core.options import Options
from khk_compile.errors import InputError
from khk_compile.gates import NAMED_GATES, NativeGate
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.loading import load_content, to_matrix
from khk_compile.target.coupling import Pair


class Hardware(NamedTuple):
    """The compilation target for a circuit of a given width."""

    option_values: dict[str, Any]  # for Options: gate, coupling, gate_error and idle_cost
    gate: NativeGate  # the ideal gate, regardless of the calibration
    device_qubits: list[Any] | None = None
    pair_errors: Mapping[Pair, float] | None = None
    device: str | None = None
    baseline: "Hardware | None" = None  # the target without --calibrated and --gate-error noise

    @property
    def is_calibrated(self) -> bool:
        """Whether the circuit is compiled to each pair's measured gate."""
        return isinstance(self.option_values["gate"], Mapping)


@cache
def load_cirq_adapter() -> Any:
    """Load the Cirq adapter by its entry point, so that the core imports no adapter."""
    for entry_point in entry_points(group="khk_compile.frameworks", name="cirq"):
        return entry_point.load()
    raise ImportError("the adapter for Cirq is missing; run: pip install 'khk-compile[cirq]'")


class HardwareFlags:
    """The validated flags --gate, --coupling, --device, --calibrated and --gate-error."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._gate = _read_gate(settings)
        self._uses_noise = settings.calibrated or settings.gate_error == "noise"
        self._overrides: dict[str, Any] = {}  # replace the device's default options
        if settings.idle_cost is not None:
            self._overrides["idle_cost"] = settings.idle_cost
        if settings.gate_error != "noise":
            self._overrides["gate_error"] = _parse_probability(settings.gate_error)
        Options(**self._overrides)
        if settings.device is not None and settings.coupling is not None:
            raise InputError("give --device or --coupling, not both: a device has a coupling")
        if settings.device is None and self._uses_noise:
            flag = "--calibrated" if settings.calibrated else "--gate-error noise"
            raise InputError(f"{flag} needs a --device that has a calibration, such as weber")
        self.build_hardware(2)  # report an invalid flag before any file is read

    def build_hardware(self, num_qubits: int, use_full_device: bool = False) -> Hardware:
        """Return the target for `num_qubits` qubits.

        On a device it is the best patch of that size, or all qubits with `use_full_device`.
        """
        if (device := self.settings.device) is None:
            gate = self._gate or NativeGate.of("cx")
            coupling = _parse_coupling(self.settings.coupling, num_qubits)
            return Hardware({"gate": gate, "coupling": coupling} | self._overrides, gate)
        get_options = load_cirq_adapter().device_options
        size = None if use_full_device else num_qubits
        qubits, ideal_options = get_options(device, self._gate, size=size)
        gate = NativeGate.of(ideal_options["gate"])
        option_values = ideal_options | {"gate_error": None} | self._overrides
        baseline = Hardware(option_values, gate, qubits, device=device)
        if not self._uses_noise:
            return baseline
        qubits, calibrated_options = get_options(device, self._gate, size=size, noise=True)
        option_values = (
            calibrated_options
            | self._overrides
            | ({} if self.settings.calibrated else {"gate": gate})
        )
        return Hardware(
            option_values, gate, qubits, calibrated_options["gate_error"], device, baseline
        )


def _read_gate(settings: Settings) -> NativeGate | None:
    """Return the gate that --gate names or loads from a file, or None without the flag."""
    if (name := settings.gate) is None:
        return None
    if name in NAMED_GATES:
        return NativeGate.of(name)
    if not os.path.exists(name):
        raise InputError(
            f"--gate must be one of {', '.join(NAMED_GATES)}, or a file with a 4×4 matrix,"
            f" got {name!r}"
        )
    with report_for_file(name):
        return NativeGate.of(to_matrix(load_content(name, ArrayRequest()), settings.little_endian))


def _parse_probability(text: str | None) -> float | None:
    """Parse the `text` of --gate-error into a probability in [0, 1), or None if it is None."""
    with suppress(ValueError):
        if text is None or 0 <= float(text) < 1:
            return None if text is None else float(text)
    raise InputError(f"--gate-error must be a probability, such as 0.005, or noise, got {text!r}")


def _parse_coupling(text: str | None, num_qubits: int) -> list[Pair] | None:
    """Parse the `text` of --coupling into edges, or None for all-to-all coupling."""
    if text is None or text == "all":
        return None
    if text in ("line", "ring"):
        is_ring = text == "ring" and num_qubits > 2
        return list((nx.cycle_graph if is_ring else nx.path_graph)(num_qubits).edges) or None
    numbers = [int(number) for number in re.findall(r"\d{1,6}", text)]
    pair_pattern = r"[\[(]*\s*\d{1,6}\s*[-:,]\s*\d{1,6}(?!\d)\s*[\])]*"
    if not re.fullmatch(rf"\s*{pair_pattern}(?:[,; ]+{pair_pattern})*\s*", text):
        raise InputError(f"--coupling must be line, ring, or pairs such as 0-1,1-2, got {text!r}")
    return list(zip(numbers[::2], numbers[1::2], strict=True))
