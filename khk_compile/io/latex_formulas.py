"""Evaluate a LaTeX formula, with the grammar of `NumericFormula` extended by LaTeX commands."""

import re

from khk_compile.io.entries import DECIMAL_LITERAL, FUNCTIONS, NumericFormula

_TOKEN = re.compile(rf"\\[A-Za-z]+|\\.|{DECIMAL_LITERAL}|\S", re.ASCII)
_TOKEN_ALIASES = (
    dict.fromkeys((r"\imath", r"\jmath"), "i")
    | dict.fromkeys((r"\cdot", r"\times"), "*")
    | {r"\pi": "π", "√": r"\sqrt"}
)
_BRACKETS = {"(": ")", "[": "]", r"\{": r"\}", r"\lbrack": r"\rbrack", "{": "}"}
_FRACTIONS = (r"\frac", r"\dfrac", r"\tfrac", r"\cfrac", r"\nicefrac", r"\sfrac")
_FUNCTIONS = (r"\exp", r"\cos", r"\sin")
_TERM_ENDS = ("", "+", "-", r"\over", *_BRACKETS.values())
_FONTS = re.compile(r"\\(?:math(?:rm|it|bf|sf|tt|bb)|text(?:rm|it|bf)?|boldsymbol|bm|mbox)")
_NUMBER = re.compile(DECIMAL_LITERAL, re.ASCII)
# Patterns of alternative notations, each with the replacement that the parser supports.
_SUBSTITUTIONS = (
    (r"(?<=\d)(?:\{,\}|,)(?=\d)", "."),
    (r"\\(?:operatorname|mathrm|text)\s*\{(exp|cos|sin)\}", r"\\\1 "),
    (r"\\(?:text|mbox)\{-\}", "-"),
    (r"([\d.]+)\s*(?:\^\s*(?:\\circ|\{\s*\\circ\s*\})|°)", r"{\1\\pi/180}"),
    (r"\\sqrt\s*\[\s*(\d+)\s*\]", r"\\root{\1}"),
)


class LatexFormula(NumericFormula):
    r"""A formula in which each letter is one symbol, and commands take arguments in braces.

    >>> LatexFormula(r"\frac12 i^{2}\omega", {r"\omega": 3}).evaluate().real
    -1.5
    """

    CONSTANTS = {name: NumericFormula.CONSTANTS[name] for name in "ijπ"} | {
        "e": NumericFormula.CONSTANTS["E"]
    }

    def _tokenize(self, text: str) -> list[str]:
        if re.search(r"(?<![\w.^])\d+\s*\\[dt]?frac\s*(?:\{\d+\}|\d)\s*(?:\{\d+\}|\d)", text):
            raise ValueError("is ambiguous, as it may be a sum or a product")
        for pattern, replacement in _SUBSTITUTIONS:
            text = re.sub(pattern, replacement, text)
        return [_TOKEN_ALIASES.get(token, token) for token in _TOKEN.findall(text)]

    def _is_factor_start(self, token: str) -> bool:
        return token not in _TERM_ENDS

    def _parse_exponent(self) -> complex:
        return self._parse_argument()

    def _parse_sum(self) -> complex:
        value = super()._parse_sum()
        return value / self._parse_sum() if self._accept_token(r"\over") else value

    def _parse_atom(self) -> complex:
        """Parse a number, a constant, a bracketed sum, a fraction, a root or a function call."""
        if opening := self._accept_token(*_BRACKETS):
            value = self._parse_sum()
            self._check_syntax(self._accept_token(_BRACKETS[opening]))
            return value
        if self._accept_token(*_FRACTIONS):
            if re.fullmatch(r"\d\d", self._tokens[-1]):  # \frac12 is 1/2
                self._tokens += reversed(self._tokens.pop())
            return self._parse_argument() / self._parse_argument()
        if self._accept_token(r"\sqrt"):
            return FUNCTIONS["sqrt"](self._parse_argument() + 0j)
        if self._accept_token(r"\root"):
            degree = self._parse_argument()
            return (self._parse_argument() + 0j) ** (1 / degree)
        if function := self._accept_token(*_FUNCTIONS):
            # \cos\theta is unambiguous if the next token cannot be part of the argument.
            is_symbol = self._tokens[-1] in self._constants
            is_unambiguous = is_symbol and self._tokens[-2] in (*_TERM_ENDS, *_FUNCTIONS)
            if not is_unambiguous and self._tokens[-1] not in (*_BRACKETS, *_FRACTIONS):
                raise ValueError(f"is ambiguous; bracket the argument of {function}")
            return FUNCTIONS[function[1:]](self._parse_atom())
        if _FONTS.fullmatch(token := self._tokens.pop()):
            return self._parse_argument()
        if token in self._constants:
            return self._constants[token]
        if token[:1] == "\\" or token.isalpha():
            raise ValueError(f"is not a number: {token} is not known")
        self._check_syntax(_NUMBER.fullmatch(token) and not _NUMBER.fullmatch(self._tokens[-1]))
        return complex(token)

    def _parse_argument(self) -> complex:
        """Parse a group in braces, or else one symbol."""
        self._check_syntax(self._tokens[-1] not in ("(", "["))
        if not _NUMBER.fullmatch(token := self._tokens[-1]):
            return self._parse_atom()
        if len(token) > 1:
            raise ValueError(f"is ambiguous; put braces around {token}")
        return complex(self._tokens.pop())
