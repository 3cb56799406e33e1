"""Escape untrusted text for display."""


def escape_unprintable(text: object) -> str:
    """Return `text` on one line, with its unprintable characters escaped.

    >>> print(escape_unprintable("a\\x1b[31m\\nb"))
    a\\x1b[31m\\nb
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
