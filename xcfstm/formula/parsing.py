"""A formula's text, turned into Python expressions over columns with safe names.

Python and formulaic both trip on names such as `m²`, `b.1` and `yield`, so every column is
replaced by an alias (`_c0`, `_c1`, ...) before either sees the formula.
"""

from __future__ import annotations

import ast
import functools
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from xcfstm._errors import InputError
from xcfstm._messages import spell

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
_BAR = "\0"  # Stands for a | that is not Python's.
_COLUMN = r" *(?:_c\d+|C\( *_c\d+ *\)) *"
_GROUP = re.compile(rf"(?:^|\+) *\( *1 *{_BAR}({_COLUMN}(?:[:/]{_COLUMN})*)\) *(?=$|[+-])")
_SLOPE = re.compile(rf"\([^()]*(?:\([^()]*)?_c\d+\)?[^()]*{_BAR}")
_MOST_PRODUCTS = 100_000  # More would take formulaic minutes, and never fit in a design.
_HIGHEST_POWER = 20  # Even of two terms, it makes more products than that.
_EXAMPLE = "such as 'price ~ area + np.log(distance)', or 'price ~ 1' for no covariates"


@dataclass(frozen=True)
class ParsedFormula:
    """Expressions in which `_c0` stands for the first of `columns`, and so on."""

    columns: tuple[str, ...]
    spellings: tuple[str, ...]  # Of each column in the formula, with any quotes.
    response: str
    terms: tuple[tuple[str, ...], ...]  # Products of expressions. The empty one is the intercept.
    groups: tuple[tuple[str, ...], ...]  # The columns of each (1 | g).

    @property
    def factors(self) -> list[str]:
        """The distinct expressions of the right-hand side."""
        return list(dict.fromkeys(code for term in self.terms for code in term))

    def find_columns(self, codes: Sequence[str]) -> list[str]:
        """List the columns that some expressions read."""
        return [self.columns[i] for i in sorted({i for code in codes for i in find_aliases(code)})]

    def spell(self, code: str) -> str:
        """Write an expression as the user did."""
        number = parse_bare_alias(code)
        if number is not None:
            return self.columns[number]
        return _ALIAS.sub(lambda m: m[0] if m[1] is None else self.spellings[int(m[1])], code)


def parse_formula(formula: str, available: Collection[str]) -> ParsedFormula:
    """Split a formula. `available` only settles whether a name like `a.b` is one column."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, {_EXAMPLE}, not {type(formula).__name__}.")
    spellings: dict[str, str] = {}
    sides = _insert_aliases(formula, available, spellings)
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"The formula {formula!r} needs a response, one '~' and then the terms, {_EXAMPLE}."
        )
    for fragment in (column for column in spellings if column not in available):
        for name in available:
            if isinstance(name, str) and fragment in name and _is_unquoted(name, formula):
                raise InputError(
                    f"In the formula {formula!r}, the column name {name!r} reads as several parts.",
                    f"Put it in backticks: `{name}`.",
                )
    try:
        right, groups = _take_groups(sides[1], list(spellings))
        response, terms = _parse_sides(sides[0], right)
    except InputError as error:
        columns = list(spellings)
        problem = re.sub(r"\b_c(\d+)\b", lambda match: columns[int(match[1])], error.problem)
        raise InputError(f"Cannot use the formula {formula!r}. {problem}", error.hint) from None
    return ParsedFormula(tuple(spellings), tuple(spellings.values()), response, terms, groups)


def find_aliases(code: str) -> list[int]:
    """List the numbers of the columns that an expression reads."""
    return sorted({int(number) for number in _ALIAS.findall(code) if number})


def parse_bare_alias(code: str) -> int | None:
    """Give the number of the column, if the expression is nothing but a column."""
    return int(code[2:]) if code.startswith("_c") and code[2:].isdecimal() else None


def _insert_aliases(
    formula: str, available: Collection[str], spellings: dict[str, str]
) -> list[str]:
    """Return the text on each side of the tilde, and fill `spellings` with the columns."""

    def alias(column: str, spelling: str) -> str:
        spellings.setdefault(column, spelling)
        return f"_c{list(spellings).index(column)}"

    sides = [""]
    brackets: list[bool] = []  # For each open bracket, whether Python code stands inside it.
    for token in _TOKEN.finditer(formula):
        text = token[0]
        after = formula[token.end() :].lstrip()
        in_code = any(brackets)
        if token["quoted"]:
            text = alias(_read_literal(token["literal"]), text)
        elif token["ticked"]:
            text = alias(token["ticked"], text)
        elif token["name"]:
            if text == "." and not in_code:
                raise InputError(
                    f"The '.' in {formula!r} would make a covariate of every column, ids and "
                    "times too.",
                    "Name the covariates.",
                )
            if text.startswith("as.") and after.startswith("("):  # Python cannot even parse it.
                raise InputError(
                    f"There is no function {text}() in formulas.",
                    "For a category, use C(x). For a number, use I(x.astype(float)).",
                )
            column = _find_column(text, after, available, in_code) or ""
            rest = text[len(column) :]
            if find_aliases(rest):
                raise InputError(f"The formula {formula!r} has an unknown name, {text!r}.")
            text = alias(column, column) + rest if column else rest
        elif text in "([{":
            brackets.append(text != "(" or bool(re.search(r"[\w)\]]$", sides[-1])))
        elif text in ")]}":
            brackets = brackets[:-1]
        elif text == "~" and not brackets:
            sides.append("")
            continue
        elif text == "|" and not in_code and len(sides) > 1:
            text = _BAR if len(brackets) == 1 else _BAR * 2  # The second is never read as a group.
        elif text.isspace():
            text = " "
        elif text in "*^" and not in_code and len(sides) > 1:
            is_power = text == "^" or after.startswith("*")
            if is_power and _ends_in_one_factor(sides[-1]):
                raise InputError(
                    f"In the formula {formula!r}, a power of one term is just that term.",
                    "For a square, write I(x**2) or poly(x, 2).",
                )
        if text[0].isalnum() and re.search(r"\b_c\d+$", sides[-1]):
            text = f" {text}"  # Or a digit after a quoted name would make it another column's.
        sides[-1] += text
    return sides


def _take_groups(right: str, columns: list[str]) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """Take each (1 | g) out of the right-hand side. As in R, a/b stands for a and a:b."""
    groups: dict[frozenset[str], tuple[str, ...]] = {}
    for found in _GROUP.findall(right):
        names: list[str] = []
        for part in found.split("/"):
            names += [columns[number] for number in find_aliases(part)]
            groups.setdefault(frozenset(names), tuple(dict.fromkeys(names)))
    rest = _GROUP.sub("", right).strip().removeprefix("+") if groups else right
    if _BAR not in rest:
        return rest or "1", tuple(groups.values())
    if _SLOPE.search(rest):
        raise InputError(
            "Random slopes are not supported.",
            spell(
                "Write (1 | g) for an effect of each level. For a slope that changes, use "
                "{spatial_varying} or x:C(g)."
            ),
        )
    raise InputError(
        "Its '|' is not that of a random effect.",
        "Add one as + (1 | g), where g is a column, a:b or a/b. For a logical or, write I(a | b).",
    )


def _read_literal(literal: str) -> str:
    try:
        return ast.literal_eval(literal)
    except (SyntaxError, ValueError):
        raise InputError(f"The name Q({literal!r}) cannot be read.", "Use `backticks`.") from None


def _is_unquoted(name: str, formula: str) -> bool:
    """Tell whether a name that needs quotes, such as pm-10, is in the formula without them."""
    if re.fullmatch(rf"{_LETTER}+|\w+\(.*\)", name):  # A column log(a) may be computed anew.
        return False
    bare = re.sub(rf"{_STRING}|`[^`]*`", "", formula)
    return bool(re.search(rf"(?<!{_LETTER}){re.escape(name)}(?!{_LETTER})", bare))


def _ends_in_one_factor(text: str) -> bool:
    """Tell whether the text ends in a column or a call, and not in a bracketed sum of terms."""
    text = text.rstrip()
    depth = 0
    for position in range(len(text) - 1, -1, -1):
        if text[position] == ")":
            depth += 1
        elif text[position] == "(":
            depth -= 1
        if depth == 0:
            start = position - 1 if text[position] == "(" else position
            return start >= 0 and text[start].isalnum()
    return False


def _find_column(name: str, after: str, available: Collection[str], in_code: bool) -> str | None:
    """Find the column that a name starts with: all of `b.1`, but the `t` of `t.dt.month`."""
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
        return None if parts[0] in ("pd", "numpy", "math") else name.rpartition(".")[0]
    return name


@functools.lru_cache(maxsize=256)
def _parse_sides(left: str, right: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    # The response is plain Python, as in R: by formula rules, `a - b ~ x` would silently model a.
    response = _normalise(re.sub(r"^\s*\{(.*)\}\s*$", r"\1", left))
    if not find_aliases(response):
        raise InputError("Its response names no column.", "Put a name like 2020 in `backticks`.")
    summands = [part.strip() for part in right.split("+")]
    if all(part == "1" or parse_bare_alias(part) is not None for part in summands):
        return response, ((), *((part,) for part in dict.fromkeys(summands) if part != "1"))
    return response, _parse_terms(right)


def _parse_terms(right: str) -> tuple[tuple[str, ...], ...]:
    from formulaic import Formula, SimpleFormula
    from formulaic.parser import DefaultFormulaParser

    try:
        is_modest = _count_products(DefaultFormulaParser().get_ast(right)) <= _MOST_PRODUCTS
        parsed = Formula(right) if is_modest else None
    except Exception as error:  # formulaic's parser fails in many ways on mistyped text.
        reason = str(error).partition("\n")[0] or "It cannot be read"
        raise InputError(
            f"{reason.rstrip('.')}.",
            "Join terms with +, put arithmetic inside I(...), and put names that have spaces or "
            "signs in `backticks`.",
        ) from None
    if parsed is None:
        raise InputError(
            f"Its interactions make more than {_MOST_PRODUCTS:,} products.",
            spell("Name the interactions that you need, or let {boost} find them.", boost=True),
        )
    if not isinstance(parsed, SimpleFormula):
        raise InputError("It has several parts.", "Write one '~', and join the terms with +.")
    terms = []
    for term in parsed:
        codes = tuple(_normalise(factor.expr) for factor in term.factors if factor.expr != "1")
        if not all(map(find_aliases, codes)):
            raise InputError("One of its terms names no column.", "Put arithmetic inside I(...).")
        terms.append(codes)
    if not terms:
        raise InputError("It has no terms.", "Write 'response ~ 1' for no covariates.")
    return tuple(terms)


def _count_products(node: Any) -> float:
    """Count the products that formulaic would write out for a node of its syntax tree."""
    if not hasattr(node, "operator"):
        return 1.0
    counts = list(map(_count_products, node.args))
    match node.operator.symbol:
        case "**" | "^" if str(node.args[1]).isdecimal():
            total = max(counts[0], 2.0) ** min(int(str(node.args[1])), _HIGHEST_POWER)
        case "*":
            total = math.prod(counts) + sum(counts)
        case ":":
            total = math.prod(counts)
        case _:
            total = sum(counts)
    return min(total, _MOST_PRODUCTS + 1.0)


def _normalise(code: str) -> str:
    try:
        return ast.unparse(ast.parse(code.strip(), mode="eval"))
    except (SyntaxError, ValueError):
        raise InputError(
            "Part of it is not valid Python.",
            "Check the brackets, and put names that have spaces or signs in `backticks`.",
        ) from None
