"""Parse OpenQASM text into syntax trees, with the language's reference parser.

That parser takes milliseconds for a statement. So each name and number is replaced by its index,
as in `w0(w1) w2[w3];`, and each such template is parsed once: a long file has only a few dozen.
"""

import re
from collections.abc import Iterator
from contextlib import redirect_stderr
from dataclasses import dataclass
from functools import lru_cache
from io import StringIO
from itertools import accumulate, chain
from typing import Any, NamedTuple

import openqasm3
from openqasm3 import ast

from khk_compile.errors import InputError
from khk_compile.io.programs.integers import EvaluationError
from khk_compile.io.programs.program import MAX_EXPRESSION_DEPTH, MAX_GATES, MAX_NESTING_DEPTH

_KEYWORDS_2 = "qreg creg gate opaque measure reset barrier if"
_KEYWORDS_3 = (
    "qreg creg gate measure reset barrier if else for in while box delay let const input output"
    " qubit bit int uint float angle bool complex array duration stretch true false gphase ctrl"
    " negctrl inv pow def defcal cal extern return break continue end switch case default"
)
KEYWORDS = {2: _KEYWORDS_2.split(), 3: _KEYWORDS_3.split()}
TIME_UNIT = r"[ \t]*(dt|[nuµμm]?s)\b"
_NUMBER = r"(?<![\w.])(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?"
# PennyLane writes gphase in version 2, where it is not a keyword and may also name a gate.
_GPHASE_WITHOUT_OPERANDS = r"gphase\s*\([\s\S]*\)$"
_WORD_PATTERNS = {
    version: re.compile(
        rf"({_NUMBER}(?:{TIME_UNIT.replace('(', '(?:')}|\w*)|\$\d+|\"[01_]+\""
        rf"|\b(?!(?:{'|'.join(keywords)})\b|{_GPHASE_WITHOUT_OPERANDS})[^\W\d]\w*)"
    )
    for version, keywords in KEYWORDS.items()
}
_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|(?P<unclosed>\Z))', re.DOTALL)
# A set, as in q[{0, 2}] or in a loop's header, opens no block.
_SEGMENT = re.compile(r"\s*+((?:(?:\[|\bin\b)\s*+\{[^;{}]*+\}|[^;{}])*+)([;{}]?)")
_VERSION = re.compile(r"OPENQASM\s+([\d.]+)")
_INCLUDE = re.compile(r"""include\s*["']([^"']*)["']""")
_UNSUPPORTED_SYNTAX = re.compile(
    r"\b(def|defcal|defcalgrammar|cal|extern|return|switch|case|break|continue|end|array|stretch)\b"
    r"|^(nop\b|@[\w.]+)"
    # The reference parser discards the operator of this assignment, and the duration of a gphase.
    r"|([-+*/%&|^~]|<<|>>)=(?=\s*measure\b)"
)
_GPHASE_DURATION = re.compile(r"\bgphase\b.*\)\s*\[[^\[\]]*\][^()]*$", re.DOTALL)
# These end at a line break or contain a block, so they are detected before the text is split.
_UNSPLITTABLE_SYNTAX = re.compile(r"(?:^|(?<=[;{}]))[ \t]*(#?pragma\b)|\b(durationof)\b", re.M)
_LIBRARIES = ("qelib1.inc", "stdgates.inc", "hqslib1.inc", "hqslib1_dev.inc")
_WORDS_PER_OPERATOR = 8  # in the size limit, this many names and numbers count as one operator
UNTYPED = ast.StretchType  # marks a loop variable without a type; a file cannot use this type
_MAX_STATEMENT_LENGTH = 20_000  # in characters


@dataclass(slots=True)
class Statement:
    """A syntax tree whose identifiers are indices into `words`, with its nested blocks."""

    line: int
    words: list[str]
    node: Any
    operator_count: int = 0  # the cost of evaluating it once, without its blocks
    blocks: tuple[list["Statement"], ...] = ()

    def get_word(self, identifier: Any) -> str:
        """Return the name or number that the `identifier` node is a placeholder for."""
        return self.words[int(identifier.name[1:])]

    def iterate_words(self, node: Any) -> Iterator[str]:
        """Yield the names and numbers in `node`, without the names of functions."""
        return (
            self.get_word(child) for child in iterate_nodes(node) if type(child) is ast.Identifier
        )

    def build_error(self, message: str) -> InputError:
        """Return an InputError with `message`, prefixed by the line number."""
        return InputError(f"line {self.line}: {message}")


class _Segment(NamedTuple):
    """The source text of one statement or block header, and the character that ends it."""

    line: int
    text: str
    terminator: str  # a semicolon, a brace, or nothing at the end of the file

    def build_error(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")


def parse_statements(text: str) -> tuple[int, list[Statement]]:
    """Return the OpenQASM version and the statements of `text`. No `include` opens a file."""
    text = _COMMENT.sub(_blank_comment, text)
    if text.count(";") > MAX_GATES:
        raise InputError(f"the file has more than {MAX_GATES:,} statements, which is the limit")
    version = 2 if re.search(r"qelib1\.inc|hqslib1|\bopaque\s", text) else 3
    if version_match := _VERSION.match(text.lstrip()):
        if not re.fullmatch(r"2(\.0)?|3(\.\d+)?", version_match[1]):
            raise InputError(
                f"OpenQASM {version_match[1][:20]} is not supported; use version 2 or 3"
            )
        version = int(version_match[1][0])
    if version == 3 and (unsupported := _UNSPLITTABLE_SYNTAX.search(text)):
        line = text.count("\n", 0, unsupported.end()) + 1
        raise InputError(
            f"line {line}: {_quote_excerpt(unsupported[1] or unsupported[2])} is not supported"
        )
    return version, _StatementParser(text, version).parse_block(opening=None, depth=0)


def get_type_name(node: Any) -> str:
    """Return the keyword of the type `node`, such as "uint"."""
    return type(node).__name__.removesuffix("Type").lower()


def describe_node(node: Any) -> str:
    """Return the name of the construct `node` for messages, such as "classical assignment"."""
    return "".join(
        f" {char.lower()}" if char.isupper() else char for char in type(node).__name__
    ).strip()


def iterate_nodes(root: Any) -> Iterator[Any]:
    """Yield the nodes of the tree or list `root`, except nested blocks and function names."""
    return chain.from_iterable(_iterate_levels(root))


def _iterate_levels(root: Any) -> Iterator[list[Any]]:
    """Yield the nodes of `iterate_nodes` at each depth."""
    children = [root]
    while level := list(_flatten_nodes(children)):
        yield level
        children = [
            node.arguments
            if type(node) is ast.FunctionCall
            else [value for key, value in vars(node).items() if not key.endswith("block")]
            for node in level
            if type(node) is not ast.Identifier
        ]


def _flatten_nodes(values: list[Any]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, list):
            yield from _flatten_nodes(value)
        elif isinstance(value, ast.QASMNode):
            yield value


def _count_operators(root: Any) -> int:
    """Count the operators, casts and function calls in `root`, plus a fraction of its words."""
    levels = list(_iterate_levels(root))
    if len(levels) > MAX_EXPRESSION_DEPTH + 2:  # the statement and the operands are a level each
        raise RecursionError
    kinds = [type(node) for level in levels for node in level]
    operator_count = sum(issubclass(kind, ast.Expression) for kind in kinds)
    word_count = kinds.count(ast.Identifier)
    return operator_count - word_count + word_count // _WORDS_PER_OPERATOR


def _blank_comment(comment: re.Match[str]) -> str:
    """Replace the match `comment` by a space and its line breaks. A string is unchanged."""
    if comment["unclosed"] is not None:
        line = comment.string.count("\n", 0, comment.start()) + 1
        raise InputError(f"line {line}: this /* is never closed")
    return comment[1] or " " + "\n" * comment[0].count("\n")


def _split_segments(text: str) -> Iterator[_Segment]:
    """Split `text` at semicolons and at the braces of blocks."""
    line, counted_offset = 1, 0
    for match in _SEGMENT.finditer(text):
        line += text.count("\n", counted_offset, match.start(1))
        counted_offset = match.start(1)
        yield _Segment(line, match[1].rstrip(), match[2])


class _StatementParser:
    """A parser that reads one statement at a time, and nests the statements into blocks."""

    def __init__(self, text: str, version: int) -> None:
        self._segments = _split_segments(text)
        self._version = version
        self._next_segment = next(self._segments)

    def parse_block(self, opening: _Segment | None, depth: int) -> list[Statement]:
        """Parse the statements up to the brace that closes `opening`, or to the end of the file."""
        statements = []
        while (segment := self._consume_segment()).terminator in (";", "{"):
            if not _is_header_or_empty(segment, self._version):
                statements.append(self._parse_statement(segment, depth))
        if segment.text:
            raise segment.build_error(
                f"a semicolon is missing after {_quote_excerpt(segment.text)}"
            )
        if opening and not segment.terminator:
            raise opening.build_error("this { is never closed")
        if segment.terminator and not opening:
            raise segment.build_error("this } has no matching {")
        return statements

    def _consume_segment(self) -> _Segment:
        """Return the next segment, and advance. At the end of the file, the segments are empty."""
        segment = self._next_segment
        self._next_segment = next(
            self._segments, self._next_segment._replace(text="", terminator="")
        )
        return segment

    def _parse_statement(self, segment: _Segment, depth: int) -> Statement:
        """Parse `segment`, with any blocks that belong to it, at the nesting `depth`."""
        if len(segment.text) > _MAX_STATEMENT_LENGTH:
            raise segment.build_error(
                f"the statement is longer than the limit of {_MAX_STATEMENT_LENGTH:,} characters"
            )
        if self._version == 3 and (keyword := _UNSUPPORTED_SYNTAX.search(segment.text)):
            raise segment.build_error(f"{_quote_excerpt(keyword[0])} is not supported")
        if not segment.text:
            raise segment.build_error(
                "a block without if, for, while, box or gate is not supported"
            )
        if include_match := _INCLUDE.fullmatch(segment.text):
            return Statement(segment.line, [], ast.Include(include_match[1]))
        parts = _WORD_PATTERNS[self._version].split(segment.text)
        try:
            node, operator_count = _parse_template(
                tuple(parts[::2]), segment.terminator, self._version
            )
            if node is None:
                hint = "; is a semicolon missing?" if "\n" in segment.text else ""
                raise segment.build_error(
                    f"{_quote_excerpt(segment.text)} is not OpenQASM {self._version}{hint}"
                )
            statement = Statement(segment.line, parts[1::2], node, operator_count)
            return self._attach_blocks(statement, segment, depth)
        except EvaluationError as error:
            raise segment.build_error(str(error)) from None
        except RecursionError:
            raise segment.build_error(
                f"an expression exceeds the limit of {MAX_EXPRESSION_DEPTH} chained operators;"
                " group its terms in parentheses"
            ) from None

    def _attach_blocks(self, statement: Statement, segment: _Segment, depth: int) -> Statement:
        """Parse the blocks of a compound `statement`, any else block included, and return it."""
        node = statement.node
        if not isinstance(node, _COMPOUND_STATEMENTS):
            return statement
        if depth >= MAX_NESTING_DEPTH:
            raise segment.build_error(f"the blocks are nested more than {MAX_NESTING_DEPTH} deep")
        inline_body = getattr(node, "if_block", None) or getattr(node, "block", None)
        if inline_body:  # one statement without braces
            body_statement = Statement(
                segment.line, statement.words, inline_body[0], _count_operators(inline_body[0])
            )
            statement.blocks = ([self._attach_blocks(body_statement, segment, depth + 1)],)
        elif segment.terminator == "{":  # only an opaque gate has no body at all
            statement.blocks = (self.parse_block(segment, depth + 1),)
        if isinstance(node, ast.BranchingStatement) and re.match(
            r"else\b", self._next_segment.text
        ):
            else_segment = self._consume_segment()
            else_segment = else_segment._replace(
                text=else_segment.text.removeprefix("else").lstrip()
            )
            if else_segment.terminator == "{" and not else_segment.text:
                statement.blocks += (self.parse_block(else_segment, depth + 1),)
            else:
                statement.blocks += ([self._parse_statement(else_segment, depth + 1)],)
        return statement


_COMPOUND_STATEMENTS = (
    ast.QuantumGateDefinition,
    ast.BranchingStatement,
    ast.ForInLoop,
    ast.WhileLoop,
    ast.Box,
)


def _is_header_or_empty(segment: _Segment, version: int) -> bool:
    """Return whether `segment` is the version line or is empty, and so can be skipped.

    An unsupported include, or a version line that conflicts with `version`, raises InputError.
    """
    if segment.terminator != ";":
        return False
    if (include_match := _INCLUDE.fullmatch(segment.text)) and include_match[1] not in _LIBRARIES:
        raise segment.build_error(
            f"{_quote_excerpt(include_match[1])} is not read, as only {', '.join(_LIBRARIES)}"
            " can be included; paste its gates into this file"
        )
    if (header := _VERSION.fullmatch(segment.text)) and header[1].split(".")[0] != str(version):
        raise segment.build_error(
            f"{_quote_excerpt(segment.text)} must be the first statement of the file"
        )
    return bool(header or not segment.text)


@lru_cache(maxsize=4096)
def _parse_template(separators: tuple[str, ...], terminator: str, version: int) -> tuple[Any, int]:
    """Parse a statement's template, given as the `separators` between its names and numbers.

    Returns:
        The syntax tree, or None if the template is invalid, and its number of operators.
    """
    template = separators[0] + "".join(
        f" w{index} {text}" for index, text in enumerate(separators[1:])
    )
    if version == 2:
        template = template.replace("^", "**")
        if template.startswith("opaque"):
            template = template.replace("opaque", "gate")
            terminator = "{"
    depths = {
        "blocks": len(re.findall(r"\b(?:if|for|while)\b", template)),
        "modifiers": template.count("@"),
        "brackets": max(accumulate((char in "([{") - (char in ")]}") for char in template)),
    }
    for name, depth in depths.items():
        if depth > MAX_NESTING_DEPTH:
            raise EvaluationError(f"the {name} are nested more than {MAX_NESTING_DEPTH} deep")
    if _GPHASE_DURATION.search(template):
        raise EvaluationError("a gate with a duration is not supported")
    # Qiskit omits the type; see UNTYPED.
    template = re.sub(r"\bfor\s+(?=w\d)", "for stretch ", template)
    try:
        with redirect_stderr(StringIO()):  # the parser also prints each error
            (node,) = openqasm3.parse(template + ("{}" if terminator == "{" else ";")).statements
    except (openqasm3.parser.QASM3ParsingError, ValueError):
        return None, 0
    return node, _count_operators(node)


def _quote_excerpt(text: str) -> str:
    """Return the first 60 characters of `text` in quotes, with its whitespace collapsed."""
    return repr(" ".join(text[:200].split())[:60])
