"""Convert row and column labels, such as `|01>`, `01` or `r1`, to basis indices."""

import re

from khk_compile.io.cells import Cell, CellKind, Row

_NUMBERED_LABEL = re.compile(r"[^\d.+-]{0,20}(\d{1,16})(?:[.,]0*)?[^\d.+-]{0,3}")
_UNIT_SUFFIX = re.compile(r"(?<=\S) +\[[^\]]*\]$")
_NUMBERED_KET = re.compile(r"[|<⟨\d,>⟩]{3,64}")


def _get_digits(cell: Cell) -> str:
    """Return the digits of the label in `cell`, or "" if it is not a numbered label."""
    if cell.kind is CellKind.KET:
        return re.sub(r"\D", "", cell.text) if _NUMBERED_KET.fullmatch(cell.text) else ""
    match = _NUMBERED_LABEL.fullmatch(_UNIT_SUFFIX.sub("", cell.text))
    return (
        match[1]
        if match and (cell.kind is not CellKind.NUMBER or cell.value == int(match[1]))
        else ""
    )


def _count_bits(cells: Row) -> int:
    """Return the length of the labels if they are bit strings of two or more bits, else 0."""
    digits = list(map(_get_digits, cells))
    length = max(map(len, digits))
    return length if length > 1 and not "".join(digits).strip("01") else 0


def parse_labels(cells: Row) -> list[int] | None:
    """Return the zero-based index in each label, or None unless all labels are numbered."""
    if not cells or not all(map(_get_digits, cells)):
        return None
    base = 2 if _count_bits(cells) else 10
    indices = [int(_get_digits(cell), base) for cell in cells]
    return [index - 1 for index in indices] if base == 10 and min(indices) == 1 else indices


def is_sequential(cells: Row) -> bool:
    """Return whether the labels in `cells` increase by one from 0 or 1, in decimal or binary."""
    return parse_labels(cells) == list(range(len(cells)))


def has_basis_labels(cells: Row) -> bool:
    """Return whether `cells` are mostly kets, or are bit strings with leading zeros."""
    if 2 * sum(cell.kind is CellKind.KET for cell in cells) > len(cells):
        return True
    texts = [cell.text for cell in cells]
    return all(map(str.isdecimal, texts)) and any(re.fullmatch("0[01]+", text) for text in texts)


def get_label_order(cells: Row, dimension: int, allow_gaps: bool = True) -> list[int] | None:
    """Return the position in `cells` of each basis state, or None if the labels are names.

    Args:
        cells: The labels of all rows, or of all columns.
        dimension: The dimension of the space, which sets the length of a bit string.
        allow_gaps: Treat increasing labels such as `q3, q7` as names.

    Raises:
        InputError: A basis state is missing or repeated, or is not a computational basis state.
    """
    unnumbered = [cell for cell in cells if not _get_digits(cell)]
    has_numbers = 2 * len(unnumbered) < len(cells)
    for cell in unnumbered:
        if has_numbers or re.fullmatch(r"[|<⟨].*[+-].*", cell.text):
            raise cell.build_error(
                f"the label {cell.text[:40]!r} is not a computational basis state"
            )
    if (indices := parse_labels(cells)) is None:
        return None
    is_name = allow_gaps and all(cell.kind is CellKind.TEXT for cell in cells)
    if is_name and indices == sorted(set(indices)) and not is_sequential(cells):
        return None
    is_wrong_length = not is_name and _count_bits(cells) not in (0, (dimension - 1).bit_length())
    positions: dict[int, int] = {}
    for row_index, (cell, index) in enumerate(zip(cells, indices, strict=True)):
        if positions.setdefault(index, row_index) != row_index:
            raise cell.build_error(f"the label {cell.text[:40]!r} is repeated")
        if index >= len(cells) or is_wrong_length:
            raise cell.build_error(
                f"the label {cell.text[:40]!r} does not fit {len(cells)} entries; list every basis"
                " state, with 0 where it has no amplitude"
            )
    return [positions[index] for index in range(len(cells))]
