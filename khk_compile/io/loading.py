"""Load a matrix, a DAG or a circuit. The format is detected from the file's content."""

import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import IO, Any

import numpy as np
import scipy.sparse

from khk_compile.core.validation import validate_matrix
from khk_compile.errors import InputError
from khk_compile.io import binary
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.json_arrays import read_json
from khk_compile.io.latex import is_latex, read_latex
from khk_compile.io.matrix_market import read_matrix_market
from khk_compile.io.plain_text import read_text
from khk_compile.ir import FactorDAG
from khk_compile.ir.formats.serialization import DEFAULT_MAX_SIZE, FORMAT
from khk_compile.ir.partial.matrix_product import MatrixProductState
from khk_compile.linalg.arrays import ComplexArray, count_qubits, permute_qubits
from khk_compile.utils.text import escape_unprintable

type Source = str | os.PathLike[str] | IO[Any]
type Content = ComplexArray | FactorDAG | MatrixProductState | str  # a str is a circuit in OpenQASM

_MAX_BYTES = 2**30  # a 12-qubit matrix from numpy.savetxt takes 90% of this
_HEAD_BYTES = 4096
_MAX_PREAMBLE_LENGTH = 2**20  # characters of comments before a circuit's first statement
# The version line is optional, but a circuit declares a qubit or uses a physical one, as in $0.
_OPENQASM = re.compile(
    r"^[ \t]*(?:OPENQASM\b|include\s*[\"']|qreg\s|[a-zA-Z][^\n$]*[ ,)]\$\d+[$\d, ]*;)"
    r"|(?:^|[;}/])[ \t]*(?:qubit(?:\s*\[[^\]\n]+\]\s*|\s+)[^\W\d]\w*\s*;(?!;)|qreg\s+\w+\s*\[)",
    re.M,
)
# Each character maps to one character, so columns in messages stay correct.
_ASCII_EQUIVALENTS = str.maketrans(
    dict.fromkeys("−–—‐‑﹣－", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\ufeff\u200b\u200e\u200f\x1a\f", " ")
    | dict.fromkeys("\r\u0085\u2028\u2029", "\n")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("×·⋅", "*")
    | {"ⅈ": "i", "⁄": "/", "＋": "+", "，": ",", "．": "."}
)


def load_matrix(
    source: Source, *, key: str | None = None, little_endian: bool = False
) -> ComplexArray:
    """Read a square matrix from a file, without executing any of its content.

    The supported formats are .npy, .npz, MATLAB .mat, Matrix Market, JSON, CSV, LaTeX, and the text
    output of NumPy, MATLAB, Mathematica, pandas or a spreadsheet. Unitarity is not checked.

    Args:
        source: A path, an open file, or "-" for standard input.
        key: The name of the matrix, in a file that holds several.
        little_endian: The file has qubit 0 as its least significant bit, as Qiskit does.

    Returns:
        A complex array, whose most significant bit is qubit 0.

    Raises:
        InputError: The file cannot be read, or is ambiguous. The message has the line and column.

    >>> from io import StringIO
    >>> load_matrix(StringIO("{{0, -I}, {I, 0}}")).imag
    array([[ 0., -1.],
           [ 1.,  0.]])
    """
    with prefix_errors(source):
        return to_matrix(load_content(source, ArrayRequest(key)), little_endian)


def load_content(source: Source, request: ArrayRequest) -> Content:
    """Return the array in `source`, the DAG of a DAG JSON file, or the text of a circuit.

    A vector, if `request` allows one, is returned with shape (length, 1).
    """
    with _open_source(source) as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        if reader := binary.select_reader(head, str(getattr(source, "name", source)).lower()):
            content = reader(file, request)
            is_chain = isinstance(content, MatrixProductState)
            return content if is_chain else _convert_array(content, request)
        is_dag = FORMAT.encode() in head.replace(b"\0", b"")
        limit = (DEFAULT_MAX_SIZE, "a DAG") if is_dag else (_MAX_BYTES, "a matrix")
        text = _decode_file(file, *limit)
    if f'"{FORMAT}"' in text:
        return FactorDAG.from_json(text)
    if _OPENQASM.search(text, 0, _MAX_PREAMBLE_LENGTH):
        return text
    if text.lstrip()[:14].lower() == "%%matrixmarket":
        array = read_matrix_market(text, request)
    elif is_latex(text):
        array = read_latex(text, request)
    elif (array := read_json(text, request)) is None:
        array = read_text(text, request)
    return _convert_array(array, request)


def load_text(source: Source, max_bytes: int, description: str) -> str:
    """Read and decode `source`, up to `max_bytes`. `description` names its content in errors."""
    with _open_source(source) as file:
        return _decode_file(file, max_bytes, description)


def to_matrix(content: Content, little_endian: bool) -> ComplexArray:
    """Convert the `content` of a file to a matrix whose most significant bit is qubit 0."""
    if isinstance(content, str):
        raise InputError("the file holds a circuit in OpenQASM, which only khk compile reads")
    assert not isinstance(content, MatrixProductState)  # only with `allows_tensors`
    if isinstance(content, FactorDAG):
        content = content.unitary()
    order = list(range(count_qubits(content)))
    return permute_qubits(content, order[::-1]) if little_endian else content


def get_source_name(source: Source) -> str:
    """Return the printable name of `source`, for use in messages."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", "the input")
    return "standard input" if name == "-" else escape_unprintable(name)


@contextmanager
def prefix_errors(source: Source) -> Iterator[None]:
    """Prefix any InputError with the name of `source`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{get_source_name(source)}: {escape_unprintable(error)}") from None


@contextmanager
def _open_source(source: Source) -> Iterator[IO[bytes]]:
    """Yield a seekable binary file, and convert any OSError to an InputError."""
    if source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    try:
        if isinstance(source, str | os.PathLike):
            if "\0" in os.fspath(source):
                raise InputError("a file name cannot contain a null character")
            with open(source, "rb") as file:
                yield file if os.path.isfile(source) else _buffer_stream(file)
        elif hasattr(source, "read"):
            yield _buffer_stream(source)
        else:
            raise InputError(f"expected a path or an open file, got {type(source).__name__}")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None


def _buffer_stream(stream: IO[Any]) -> BytesIO:
    """Copy the text or binary `stream` into a seekable buffer, up to the size limit."""
    content = bytearray()
    while chunk := stream.read(2**24):
        content += chunk.encode(errors="replace") if isinstance(chunk, str) else chunk
        _check_size(len(content), _MAX_BYTES, "a matrix")
    return BytesIO(content)


def _decode_file(file: IO[bytes], max_bytes: int, description: str) -> str:
    """Decode UTF-8, -16 or -32, and normalise line ends and typographic characters."""
    _check_size(file.seek(0, os.SEEK_END), max_bytes, description)
    file.seek(0)
    content = file.read()
    text = content.decode(json.detect_encoding(content), errors="replace")
    if re.search(r"[\x00-\x08]", text[:65536]):
        raise InputError("the file is not text in UTF-8, -16 or -32, nor .npy, .npz or MATLAB .mat")
    text = re.sub(r"\r\r?\n", "\n", text).translate(_ASCII_EQUIVALENTS)
    text = re.sub(r"(?m)^```\w*", "", text)  # a Markdown code fence
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


def _check_size(size: int, limit: int, description: str) -> None:
    """Raise InputError if `size` exceeds `limit`, both in bytes."""
    if size > limit:
        raise InputError(f"the file is too large: the limit for {description} is {limit >> 20} MiB")


def _convert_array(source: Any, request: ArrayRequest) -> ComplexArray:
    """Convert a reader's array `source` to a dense complex matrix; a vector becomes a column."""
    if request.is_square:
        return validate_matrix(source)
    request.check_shape(source.shape)
    array = np.array(source.toarray() if scipy.sparse.issparse(source) else source, dtype=complex)
    is_vector = array.ndim == 1 or (len(array) == 1 and not request.is_block)
    return array.reshape(-1, 1) if is_vector else array
