"""Load Google's devices and noise properties by name, and read its calibrations."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import cirq
import networkx as nx

from khk_cirq.noise import DeviceNoise, Pair
from khk_compile import InputError
from khk_compile.api import import_optional

_CALIBRATION_GATE_NAMES = {
    "sqrt_iswap": "sqrt_iswap",
    "sqrt_iswap_inv": "sqrt_iswap",
    "syc": "sycamore",
}


def is_google_device(device: Any) -> bool:
    """Return whether the class of `device` is exactly `cirq_google.GridDevice`."""
    return type(device).__module__ == "cirq_google.devices.grid_device"


def load_device(device: Any) -> Any:
    """Return the Google device named `device`, offline. Return any other value unchanged."""
    if not isinstance(device, str):
        return device
    google = import_optional("cirq_google", "cirq")
    static_devices = {"sycamore": google.Sycamore, "sycamore23": google.Sycamore23}
    if device.lower() not in (names := [*static_devices, *google.engine.list_virtual_processors()]):
        raise InputError(f"device must be one of {', '.join(map(repr, names))}, got {device!r}")
    return static_devices.get(device.lower()) or _load_processor(device.lower())


@cache
def _load_processor(name: str) -> Any:
    return import_optional("cirq_google", "cirq").engine.create_device_from_processor_id(name)


def load_noise(noise: Any, device: Any) -> DeviceNoise | None:
    """Convert the `noise` argument. True selects the published noise of the named `device`."""
    if noise is None:
        return None
    google = import_optional("cirq_google", "cirq")
    if noise is True:
        names = google.engine.list_virtual_processors()
        if not isinstance(device, str) or device.lower() not in names:
            raise InputError(
                f"noise=True requires device to be one of the names {', '.join(names)},"
                f" got {device!r:.60}"
            )
        return _load_published_noise(device.lower())
    if not isinstance(noise, google.GoogleNoiseProperties):
        raise InputError(
            "noise must be a cirq_google.GoogleNoiseProperties, as from"
            f" cirq_google.engine.load_device_noise_properties, got {type(noise).__name__}"
        )
    return DeviceNoise(noise)


@cache
def _load_published_noise(name: str) -> DeviceNoise:
    return DeviceNoise(
        import_optional("cirq_google", "cirq").engine.load_device_noise_properties(name)
    )


def find_published_noise(device: Any) -> DeviceNoise | None:
    """Return the median noise of the virtual processor with the qubits of `device`, or None."""
    if is_google_device(device):
        for name in import_optional("cirq_google", "cirq").engine.list_virtual_processors():
            if _load_processor(name).metadata.qubit_set == device.metadata.qubit_set:
                return _load_published_noise(name)
    return None


def read_pair_errors(calibration: Any, gate: str, graph: nx.Graph) -> dict[Pair, float]:
    """Return the errors of `gate` in a cirq_google.Calibration, or in a mapping by pair."""
    if not isinstance(calibration, Mapping):
        raise InputError(
            "calibration must be a cirq_google.Calibration, or map pairs of qubits to errors,"
            f" got {type(calibration).__name__}"
        )
    if any(isinstance(key, str) for key in calibration):
        suffix = f"{_CALIBRATION_GATE_NAMES.get(gate, 'cz')}_gate_xeb_pauli_error_per_cycle"
        names = f"two_qubit_parallel_{suffix}", f"two_qubit_{suffix}"
        metric: Any = next((calibration[name] for name in names if name in set(calibration)), {})
        calibration = {pair: values[0] for pair, values in metric.items()}
    try:
        errors = {(a, b): float(error) for (a, b), error in calibration.items()}
    except (TypeError, ValueError):
        raise InputError("calibration must map each pair of qubits to one number") from None
    if not any(graph.has_edge(*pair) for pair in errors):
        raise InputError(f"calibration has no {gate} error for any pair of this device")
    return errors


def read_readout_errors(calibration: Any) -> dict[cirq.Qid, float]:
    """Return each qubit's mean readout error in a cirq_google.Calibration, or an empty dict."""
    metrics = set(calibration or ())
    for prefix in ("parallel", "single_qubit"):
        names = f"{prefix}_p00_error", f"{prefix}_p11_error"
        if metrics.issuperset(names):
            p00_errors, p11_errors = (calibration[name] for name in names)
            return {
                key[0]: (p00_errors[key][0] + p11_errors[key][0]) / 2
                for key in p00_errors
                if key in p11_errors
            }
    return {}
