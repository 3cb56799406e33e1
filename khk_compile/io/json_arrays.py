"""Read an array from JSON. Hamiltonians in JSON share the rules for keys and numbers."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.cells import Cell, CellKind, build_cell
from khk_compile.io.entries import parse_entry
from khk_compile.io.labels import get_label_order
from khk_compile.ir.factors import MAX_QUBITS

# `data` is Symmer's metadata, `front_x_on` PHOENIX's initial state, and `ham_*` Benchpress's.
_METADATA_KEY = re.compile(
    r"(?i)meta(?:data)?|info|data|name|id|title|description|notes?|comments?|model|date|timestamp"
    r"|(?:\w+_)?version|(?:n_?|num_)terms|front_x_on|ham_\w+"
)
_PART_KEYS = (("real", "imag"), ("re", "im"))
_LABEL_KEYS = ("index", "columns", "basis", "labels")
_SIZE_KEY = re.compile(r"(?:n_?|num_)?(?:qubits|rows|columns|cols)|n|size|dim(?:ension)?")
_MAX_COMMA_COUNT = 2 * 4**MAX_QUBITS + 4096
_FIRST_ROW = re.compile(r"\s*\[\s*\[([^][]*)\]")


def read_json(text: str, request: ArrayRequest) -> Any:
    """Return the array in the JSON `text`, or None if `text` is not JSON.

    An entry is a number, a string, an `[re, im]` pair or an object with "re" and "im".
    """
    if "//" in text or "#" in text:
        text = re.sub(r"^[ \t]*(//|#).*", "", text, flags=re.MULTILINE)
    if not re.match(r'\s*(\[|\{\s*["}])', text):
        return None
    if request.is_square and (first_row := _FIRST_ROW.match(text)):
        request.check_count(first_row[1].count(",") + 1, "entries in a row")
    if text.count(",") > _MAX_COMMA_COUNT:
        raise InputError(f"the file holds more numbers than a matrix of {MAX_QUBITS} qubits")
    try:
        document = json.loads(text, object_pairs_hook=_build_unique_dict)
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        if text.lstrip().startswith("["):  # NumPy and MATLAB write brackets too
            return None
        raise Cell("", error.pos, text).build_error(f"invalid JSON: {error.msg}") from None
    except ValueError as error:
        raise InputError(f"invalid JSON: {error}") from None
    if isinstance(document, dict):
        return _read_object(document, request)
    return _parse_array(document, request)


def _read_object(fields: dict[str, Any], request: ArrayRequest) -> Any:
    """Read the array in the JSON object `fields`, and validate the other keys."""
    if "cirq_type" in fields and "matrix" not in fields:
        raise InputError("the file is Cirq's JSON of an object that has no matrix")
    if request.key is not None:
        return _parse_array(
            fields[request.select_array({k: _get_shape(v) for k, v in fields.items()})], request
        )
    for key in _LABEL_KEYS:
        if isinstance(labels := fields.get(key), list):
            cells = [build_cell(str(label), 0, "") for label in fields.pop(key)]
            order = get_label_order(cells, max(len(labels), 2)) or []
            if order != sorted(order):
                raise InputError(f"the labels under the key {key!r} are out of order; sort them")
    sizes = {key: fields.pop(key) for key in list(fields) if _is_size_key(key, fields[key])}
    if parts := pop_complex_parts(fields):
        real, imaginary = (_parse_array(part, request) for part in parts)
        if real.shape != imaginary.shape:
            raise InputError(
                f"the real and imaginary parts must have the same shape, got {real.shape}"
                f" and {imaginary.shape}"
            )
        array = real + 1j * imaginary
    else:
        key = request.select_array({key: _get_shape(value) for key, value in fields.items()})
        array = _parse_array(fields.pop(key), request)
    check_unused_keys(fields.items())
    for key, value in sizes.items():
        if not _matches_shape(key, value, array.shape):
            raise InputError(
                f"the key {key!r} is {value!r:.40}, but the array has the shape {array.shape}"
            )
    return array


def _is_size_key(key: str, value: Any) -> bool:
    """Return whether `key` declares the shape or the number of qubits of the array."""
    is_count = type(value) is int and _SIZE_KEY.fullmatch(key)
    return bool(is_count) or key in ("shape", "qid_shape", "dims")


def _matches_shape(key: str, size: Any, shape: tuple[int, ...]) -> bool:
    """Return whether `size`, a count or the lengths of axes or subsystems, fits `shape`."""
    if type(size) is int:
        return size in (*shape, (max(shape) - 1).bit_length())
    lengths = [int(digits) for digits in re.findall(r"\d{1,9}", str(size)[:400])]
    if key == "shape":  # a flat list cannot represent a matrix, as its storage order is unknown
        return [n for n in lengths if n != 1] == [n for n in shape if n != 1]
    return math.prod(lengths) in (max(shape), math.prod(shape))


def _build_unique_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return `pairs` as a dict, or raise ValueError if a key is duplicated."""
    if len(document := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return document


def _get_shape(value: Any) -> tuple[int, ...]:
    """Return the shape of the first two axes of `value`, or () unless it is a non-empty list."""
    if not isinstance(value, list) or not value:
        return ()
    return (len(value), len(value[0])) if isinstance(value[0], list) else (len(value),)


def _parse_array(rows: Any, request: ArrayRequest) -> Any:
    """Parse a list of `rows`, or one flat row, into a two-dimensional complex array."""
    if not (shape := _get_shape(rows)):
        raise InputError("the JSON must hold a list of rows, each a list of entries")
    request.check_shape(shape)
    if len(shape) == 1:
        rows = [rows]
        shape = (1, *shape)
    matrix = np.empty(shape, dtype=complex)
    for row_index, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != shape[1]:
            raise InputError(
                f"row {row_index + 1} of the JSON must be a list of {shape[1]} entries"
            )
        for column_index, entry in enumerate(row):
            try:
                matrix[row_index, column_index] = parse_number(entry)
            except (ValueError, OverflowError) as error:
                raise InputError(
                    f"row {row_index + 1}, column {column_index + 1} of the JSON: {error}"
                ) from None
    return matrix


def check_unused_keys(items: Iterable[tuple[Any, Any]]) -> None:
    """Raise InputError if a non-metadata key of `items` holds data or states a qubit order."""
    for key, value in items:
        if re.search(r"(?i)endian|bit_?order", str(key)):
            raise InputError(f"the key {key!r:.60} is not read; remove it, and set little_endian")
        if not _METADATA_KEY.fullmatch(str(key)) and _contains_data(value):
            raise InputError(
                f"the key {key!r:.60} holds data that is not read; apply it, or move it under"
                " the key 'metadata'"
            )


def _contains_data(value: Any) -> bool:
    """Return whether `value` contains a number or a Pauli word, at any depth."""
    stack = [value]
    while stack:
        item = stack.pop()
        if isinstance(item, dict | list | tuple):
            stack += item.values() if isinstance(item, dict) else item
        elif isinstance(item, str):
            is_word = item is not value and re.fullmatch(r"[IXYZ]+|(?:[IXYZ]\d+ ?)+", item)
            if is_word or (not item.isalpha() and build_cell(item, 0, "").kind is CellKind.NUMBER):
                return True
        elif item is not None and not isinstance(item, bool):
            return True
    return False


def pop_complex_parts(fields: dict[Any, Any]) -> list[Any] | None:
    """Remove and return the real and the imaginary part, if `fields` has both."""
    keys = next((keys for keys in _PART_KEYS if set(keys) <= set(fields)), None)
    return [fields.pop(key) for key in keys] if keys else None


def parse_number(value: Any) -> complex:
    """Parse a number, string, `[re, im]` pair or `re`/`im` object, or raise ValueError."""
    if isinstance(value, dict) and (parts := pop_complex_parts(fields := dict(value))):
        check_unused_keys(fields.items())
        value = parts
    if isinstance(value, list) and len(value) == 2:
        return _parse_scalar(value[0]) + 1j * _parse_scalar(value[1])
    return _parse_scalar(value)


def _parse_scalar(value: Any) -> complex:
    """Parse a number or a string, or raise ValueError."""
    if type(value) in (int, float, complex):
        return complex(value)
    if isinstance(value, str):
        return parse_entry(value)
    actual = "null" if value is None else f"{value!r:.40}"
    raise ValueError(f"expected a number, a string or an [re, im] pair, got {actual}")
