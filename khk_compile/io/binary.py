"""Read NumPy and MATLAB files. The declared shape is checked before the data is read."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.io.array_request import ArrayRequest
from khk_compile.ir.partial.matrix_product import MatrixProductState, check_entry_count

BinaryReader = Callable[[IO[bytes], ArrayRequest], Any]

_NON_NUMERIC_CLASSES = ("cell", "struct", "object", "char", "function", "opaque", "unknown")
_EXTRACTION_COMMANDS = {
    "struct": "save('u.mat', '-struct', '{0}')",
    "cell": "U = {0}{{1}}; save('u.mat', 'U')",
}


def select_reader(head: bytes, file_name: str) -> BinaryReader | None:
    """Return the reader for a file that starts with the bytes `head`, or None for text."""
    if head.startswith(b"\x93NUMPY"):
        return _read_npy
    if head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
        return _read_npz
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("HDF5 and MATLAB 7.3 files are not read; in MATLAB, save with '-v7'")
    if head.startswith(b"MATLAB 5") or (file_name.endswith(".mat") and head[2:4] == b"\0\0"):
        return _read_mat
    if head[:1] == b"\x80" and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise InputError("the file is a pickle, which could run code; save it with numpy.save")
    return None


@contextmanager
def convert_read_errors(format_name: str) -> Iterator[None]:
    """Convert the exceptions that NumPy and SciPy raise for a corrupt file to InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the {format_name} file is corrupt or truncated: {error!s:.200}"
        ) from None


def _read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and the dtype that the header of an .npy `file` declares."""
    is_version_1 = np.lib.format.read_magic(file) == (1, 0)
    if is_version_1:
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _read_npy(file: IO[bytes], request: ArrayRequest | None) -> Any:
    """Read the numeric array of an .npy `file`, without unpickling anything.

    If `request` is None, the caller has checked the shape.
    """
    with convert_read_errors(".npy"):
        shape, dtype = _read_npy_header(file)
        if dtype.hasobject:
            raise InputError("the array holds pickled objects, which could run code; save numbers")
        if dtype.kind not in "biufc":
            raise InputError(f"the array must have a numeric dtype, got {dtype!s:.60}")
        if request is not None:
            request.check_shape(shape)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _read_npz(file: IO[bytes], request: ArrayRequest) -> Any:
    """Read the array that `request` selects from an .npz archive."""
    with convert_read_errors(".npz"), zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError("the file is a zip archive with no NumPy array; save a table as CSV")
        if {"format.npy", "shape.npy", "data.npy"} <= set(members):
            raise InputError("the file is from scipy.sparse.save_npz; use scipy.io.mmwrite")
        shapes = {}
        for member in members:
            with archive.open(member) as member_file:
                shapes[member.removesuffix(".npy")] = _read_npy_header(member_file)[0]
        has_tensors = any(len(shape) == 3 for shape in shapes.values())
        if (
            request.allows_tensors
            and request.key is None
            and has_tensors
            and (names := _sort_numbered_names(list(shapes)))
        ):
            check_entry_count(shapes.values())
            return MatrixProductState(_read_npy(archive.open(f"{n}.npy"), None) for n in names)
        with archive.open(f"{request.select_array(shapes)}.npy") as member_file:
            return _read_npy(member_file, request)


def _sort_numbered_names(names: list[str]) -> list[str] | None:
    """Return `names` by number if they are one prefix with 0, 1, 2 and so on, and else None."""
    prefix = names[0].rstrip("0123456789")
    expected = [f"{prefix}{index}" for index in range(len(names))]
    return expected if set(expected) == set(names) else None


def _read_mat(file: IO[bytes], request: ArrayRequest) -> Any:
    """Read the numeric variable that `request` selects from a MATLAB `file`."""
    from scipy.io import loadmat, whosmat  # slow to import

    with convert_read_errors("MATLAB"):
        variables = whosmat(file)
        shapes = {
            name: shape
            for name, shape, matlab_class in variables
            if matlab_class not in _NON_NUMERIC_CLASSES
        }
        non_numeric_classes = {
            name: matlab_class
            for name, _, matlab_class in variables
            if matlab_class in _NON_NUMERIC_CLASSES
        }
        try:
            request.check_shape(shapes[name := request.select_array(shapes)])
        except InputError as error:
            raise _describe_skipped_variables(
                error, non_numeric_classes, bool(shapes), request
            ) from None
        file.seek(0)
        matrix = loadmat(file, variable_names=[name], spmatrix=False)[name]
        if hasattr(matrix, "check_format"):  # indices from a file must not be trusted
            matrix.check_format()
        return matrix


def _describe_skipped_variables(
    error: InputError,
    matlab_classes: dict[str, str],
    has_numeric_variables: bool,
    request: ArrayRequest,
) -> InputError:
    """Return an error that names a non-numeric variable, or `error` if there is none.

    A struct or a cell does not declare the sizes of its contents, so it is never read.
    `matlab_classes` maps the name of each non-numeric variable to its class.
    """
    if not matlab_classes:
        return error
    requested_name = (request.key or "").partition(".")[0]
    name = (
        requested_name
        if requested_name in matlab_classes
        else min(matlab_classes, key=lambda name: matlab_classes[name] not in _EXTRACTION_COMMANDS)
    )
    message = f"the file holds the {matlab_classes[name]} {name[:40]!r}, which is not read"
    if command := _EXTRACTION_COMMANDS.get(matlab_classes[name]):
        message += f"; save the matrix as a variable of its own, with {command.format(name[:40])}"
    return InputError(
        f"{error}; also, {message}" if has_numeric_variables and name != requested_name else message
    )
