"""A formula's text, turned into Python expressions over columns with safe names.

Python and formulaic both trip on names such as `m²`, `b.1` and `yield`, so every column is
replaced by an alias (`_c0`, `_c1`, ...) before either sees the formula.
"""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from xcfstm._errors import InputError

_STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"(?P<quoted>Q\(\s*(?P<literal>{_STRING})\s*\))|`(?P<ticked>[^`]+)`|{_STRING}|%in%"
    rf"|(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_LETTER})"
    rf"|(?P<name>{_LETTER}+)|\s+|.",
    re.DOTALL,
)
_ALIAS = re.compile(rf"{_STRING}|\b_c(\d+)\b")
_PYTHON_WORDS = frozenset({"True", "False", "None", "and", "or", "not", "in", "is", "if", "else"})
# Not columns when they are an argument, as in C(a, Sum) or a.astype(float), unless the data say so.
_ARGUMENTS = frozenset(
    {"Treatment", "Sum", "Helmert", "Diff", "Poly", "float", "int", "bool", "str"}
)
_EXAMPLE = "such as 'price ~ area + np.log(distance)', or 'price ~ 1' for no covariates"


@dataclass(frozen=True)
class ParsedFormula:
    """Expressions in which `_c0` stands for the first of `columns`, and so on."""

    columns: tuple[str, ...]
    spellings: tuple[str, ...]  # Of each column in the formula, with any quotes.
    response: str
    terms: tuple[tuple[str, ...], ...]  # Products of expressions. The empty one is the intercept.

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms for code in term))

    def columns_in(self, codes: Sequence[str]) -> list[str]:
        return [self.columns[i] for i in sorted({i for code in codes for i in aliases_in(code)})]

    def spell(self, code: str) -> str:
        """An expression as the user wrote it."""
        if (number := bare_alias(code)) is not None:
            return self.columns[number]
        return _ALIAS.sub(lambda m: m[0] if m[1] is None else self.spellings[int(m[1])], code)


def parse_formula(formula: str, available: Collection[str]) -> ParsedFormula:
    """Split a formula. `available` only settles whether a name like `a.b` is one column."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, {_EXAMPLE}, not {type(formula).__name__}.")
    spellings: dict[str, str] = {}
    sides = _with_aliases(formula, available, spellings)
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"The formula {formula!r} needs a response, one '~' and then the terms, {_EXAMPLE}."
        )
    for fragment in (column for column in spellings if column not in available):
        for name in available:
            if isinstance(name, str) and fragment in name and _is_unquoted(name, formula):
                raise InputError(
                    f"In the formula {formula!r}, the column name {name!r} reads as several "
                    f"parts. Put it in backticks: `{name}`."
                )
    try:
        response, terms = _split(*sides)
    except InputError as error:
        reason = re.sub(r"\b_c(\d+)\b", lambda m: list(spellings)[int(m[1])], str(error))
        raise InputError(f"Cannot use the formula {formula!r}. {reason}") from None
    return ParsedFormula(tuple(spellings), tuple(spellings.values()), response, terms)


def aliases_in(code: str) -> list[int]:
    return sorted({int(number) for number in _ALIAS.findall(code) if number})


def bare_alias(code: str) -> int | None:
    """The number of the column, if the expression is nothing but a column."""
    return int(code[2:]) if code.startswith("_c") and code[2:].isdecimal() else None


def _with_aliases(formula: str, available: Collection[str], spellings: dict[str, str]) -> list[str]:
    """The text on each side of the tilde. Fills `spellings` with the columns, in order."""

    def alias(column: str, spelling: str) -> str:
        spellings.setdefault(column, spelling)
        return f"_c{list(spellings).index(column)}"

    sides = [""]
    brackets: list[bool] = []  # For each open bracket, whether Python code stands inside it.
    for token in _TOKEN.finditer(formula):
        text, after = token[0], formula[token.end() :].lstrip()
        in_code = any(brackets)
        if token["quoted"]:
            text = alias(ast.literal_eval(token["literal"]), text)
        elif token["ticked"]:
            text = alias(token["ticked"], text)
        elif token["name"]:
            if text == "." and not in_code:
                raise InputError(
                    f"The '.' in {formula!r} would make a covariate of every column, ids and "
                    "times too. Name the covariates."
                )
            if column := _column_in(text, after, available, in_code):
                text = alias(column, column) + text[len(column) :]
        elif text in "([{":
            brackets.append(text != "(" or bool(re.search(r"[\w)\]]$", sides[-1])))
        elif text in ")]}":
            brackets = brackets[:-1]
        elif text == "~" and not brackets:
            sides.append("")
            continue
        elif text.isspace():
            text = " "
        elif text in "*^" and not in_code and len(sides) > 1:
            is_power = text == "^" or after.startswith("*")
            if is_power and _ends_in_one_factor(sides[-1]):
                raise InputError(
                    f"In the formula {formula!r}, a power of one term is just that term. For a "
                    "square, write I(x**2) or poly(x, 2)."
                )
        sides[-1] += text
    return sides


def _is_unquoted(name: str, formula: str) -> bool:
    """Whether a name that needs quotes, such as pm-10, stands in the formula without them."""
    if re.fullmatch(rf"{_LETTER}+|\w+\(.*\)", name):  # A column log(a) may be computed anew.
        return False
    bare = re.sub(rf"{_STRING}|`[^`]*`", "", formula)
    return bool(re.search(rf"(?<!{_LETTER}){re.escape(name)}(?!{_LETTER})", bare))


def _ends_in_one_factor(text: str) -> bool:
    """Whether the text ends in a column or a call, and not in a bracketed sum of terms."""
    text = text.rstrip()
    depth = 0
    for position in range(len(text) - 1, -1, -1):
        depth += (text[position] == ")") - (text[position] == "(")
        if depth == 0:
            start = position - (text[position] == "(")
            return start >= 0 and text[start].isalnum()
    return False


def _column_in(name: str, after: str, available: Collection[str], in_code: bool) -> str | None:
    """The column that a name starts with: all of `b.1`, but only the `t` of `t.dt.month`."""
    is_called = after.startswith("(")
    if in_code and (name in _PYTHON_WORDS or re.match("=(?!=)", after)):
        return None
    if name in available and not is_called:
        return name
    parts = name.split(".")
    if not parts[0] or (len(parts) > 1 and parts[0] in ("np", "contr")):
        return None
    if len(parts) == 1:
        return None if is_called or (in_code and name in _ARGUMENTS) else name
    for size in range(len(parts) - 1, 0, -1):
        head = ".".join(parts[:size])
        is_attribute = is_called or (in_code and parts[size] in ("values", "array"))
        if parts[size] in ("dt", "str", "cat") or (is_attribute and head in available):
            return head
    if is_called:
        return None if parts[0] in ("pd", "numpy", "math", "as") else name.rpartition(".")[0]
    return name


@functools.lru_cache(maxsize=256)
def _split(left: str, right: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    # The response is plain Python, as in R: by formula rules, `a - b ~ x` would silently model a.
    response = _tidy(re.sub(r"^\s*\{(.*)\}\s*$", r"\1", left))
    if not aliases_in(response):
        raise InputError("Its response names no column. Put a name like 2020 in `backticks`.")
    plain = [part.strip() for part in right.split("+")]
    if all(part == "1" or bare_alias(part) is not None for part in plain):
        return response, ((), *((part,) for part in dict.fromkeys(plain) if part != "1"))
    return response, _terms(right)


def _terms(right: str) -> tuple[tuple[str, ...], ...]:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(right)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"{reason.rstrip('.')}. Join terms with +, put arithmetic inside I(...), and put "
            "names that have spaces or signs in `backticks`."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            "Parts after '|', such as random effects, are not supported. Use C(group) for a "
            "category, or site= for an effect of each site."
        )
    terms = []
    for term in parsed:
        codes = tuple(_tidy(factor.expr) for factor in term.factors if factor.expr != "1")
        if not all(map(aliases_in, codes)):
            raise InputError("One of its terms names no column. Put arithmetic inside I(...).")
        terms.append(codes)
    if not terms:
        raise InputError("It has no terms. Write 'response ~ 1' for no covariates.")
    return tuple(terms)


def _tidy(code: str) -> str:
    try:
        return ast.unparse(ast.parse(code.strip(), mode="eval"))
    except (SyntaxError, ValueError):
        raise InputError(
            "Part of it is not valid Python. Check the brackets, and put names that have spaces "
            "or signs in `backticks`."
        ) from None
