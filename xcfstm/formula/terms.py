"""The columns of a design matrix: which there are, their values, and whether each adds anything."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.engine.rows.penalty import SmoothColumns
from xcfstm.formula.factors import Coding, Factor, Values
from xcfstm.formula.smooths import LINE
from xcfstm.formula.transforms import MAX_COLUMNS

# A product of factors: the number of each, and whether it takes its reduced coding.
CodedTerm = list[tuple[int, bool]]

_ROUNDING = 1e-12  # Of a column's size: what is left of it below this is rounding error.
_COLLINEAR = 1e-6  # Of a column's spread: the least that the columns before it must leave.
_WELL_CONDITIONED = 1e-10  # The least eigenvalue of the scaled X'X that needs no closer look.


def code_terms(terms: Sequence[Sequence[int]], factors: Sequence[Factor]) -> list[CodedTerm]:
    """Code each term so that it spans what it should, less what earlier terms already span.

    The full coding of a category spans the constant and its reduced coding. So a term splits into
    one piece for each subset of its categories; new pieces are kept, and joined where they can be.
    """
    spanned: set[frozenset[int]] = set()
    coded_terms: list[CodedTerm] = []
    for term in terms:
        if len(term) > 1 and any(factors[i].is_smooth for i in term):
            raise InputError(
                f"{':'.join(factors[i].name for i in term)} is an interaction with s(), which "
                "is not supported.",
                spell("Write cr(x, df=4) there instead, or let {boost} find it.", boost=True),
            )
        categories = [i for i in term if factors[i].reduced is not None]
        pieces: list[dict[int, bool]] = []
        for size in range(len(categories) + 1):
            for subset in itertools.combinations(categories, size):
                piece = {i: i in subset for i in term if i in subset or i not in categories}
                if frozenset(piece) not in spanned:
                    spanned.add(frozenset(piece))
                    _join(pieces, piece)
        coded_terms += [[(i, piece[i]) for i in term if i in piece] for piece in pieces]
    check_widths(coded_terms, factors)
    return coded_terms


def _join(pieces: list[dict[int, bool]], piece: dict[int, bool]) -> None:
    """Add a piece. If it is another times one more reduced category, the two become one."""
    for other in pieces:
        extra = piece.keys() - other.keys()
        if len(extra) == 1 and other.items() <= piece.items() and piece[min(extra)]:
            pieces.remove(other)
            return _join(pieces, piece | {min(extra): False})
    pieces.append(piece)


def check_widths(coded_terms: Sequence[CodedTerm], factors: Sequence[Factor]) -> None:
    """Refuse a category of one level, and a design with too many columns."""
    for factor in factors:
        if factor.levels is not None and len(factor.levels) == 1:
            raise InputError(
                f"{factor.name} is constant: every row has the level {factor.levels[0]!r}.",
                "Remove it from the formula.",
            )
    widths = [
        math.prod(len(c.suffixes) for c in _get_codings(coded_term, factors))
        for coded_term in coded_terms
    ]
    if sum(widths) <= MAX_COLUMNS:
        return
    detail, hint = "counting any intercept", "Use fewer covariates."
    if max(widths) > 1:
        widest = ":".join(factors[i].name for i, _ in coded_terms[int(np.argmax(widths))])
        detail = f"{max(widths):,} of them for {widest}"
        hint = "Merge levels, or remove interactions or covariates."
    raise InputError(
        f"The formula makes {count(sum(widths), 'column')}, {detail}, and the limit is "
        f"{MAX_COLUMNS}.",
        hint,
    )


def _get_codings(coded_term: CodedTerm, factors: Sequence[Factor]) -> list[Coding]:
    return [(is_reduced and factors[i].reduced) or factors[i].full for i, is_reduced in coded_term]


def list_columns(
    coded_terms: Sequence[CodedTerm], factors: Sequence[Factor]
) -> Iterator[list[tuple[int, Coding, int]]]:
    """Yield what each column multiplies: a factor, its coding and a column of that coding."""
    for coded_term in coded_terms:
        choices = [
            [(i, coding, column) for column in range(len(coding.suffixes))]
            for (i, _), coding in zip(coded_term, _get_codings(coded_term, factors), strict=True)
        ]
        for parts in itertools.product(*reversed(choices)):  # The first factor varies fastest.
            yield list(reversed(parts))


def name_columns(coded_terms: Sequence[CodedTerm], factors: Sequence[Factor]) -> list[str]:
    """Name the columns as formulaic does, such as "area:soil[T.clay]"."""
    return [
        ":".join(factors[i].name + coding.suffixes[column] for i, coding, column in parts)
        or "Intercept"
        for parts in list_columns(coded_terms, factors)
    ]


def group_columns(
    coded_terms: Sequence[CodedTerm], factors: Sequence[Factor]
) -> dict[str, list[int]]:
    """Number the columns that go by each name: a column's own, or that of its whole term.

    So "soil[T.clay]" is one column, and "soil" those of all its levels, even if written C(soil).
    """
    groups: dict[str, list[int]] = {}
    for number, parts in enumerate(list_columns(coded_terms, factors)):
        for spellings in itertools.product(*(_list_spellings(factors[i]) for i, _, _ in parts)):
            groups.setdefault(":".join(spellings), []).append(number)
    groups.pop("", None)
    return groups | {name: [i] for i, name in enumerate(name_columns(coded_terms, factors))}


def find_smooths(
    coded_terms: Sequence[CodedTerm], factors: Sequence[Factor]
) -> dict[str, SmoothColumns]:
    """Find the columns of each smooth effect, by its name."""
    smooths = {}
    for factor in (factor for factor in factors if factor.is_smooth):
        columns = group_columns(coded_terms, factors)[factor.name]
        has_line = factor.full.suffixes[0] == f"[{LINE}]"
        priors = np.array(factor.states[0].get("priors"), float)
        smooths[factor.name] = SmoothColumns(has_line, np.array(columns[has_line:]), priors)
    return smooths


def _list_spellings(factor: Factor) -> list[str]:
    is_one_category = factor.code.startswith("C(") and len(factor.inputs) == 1
    return list(dict.fromkeys([factor.name, *(factor.inputs.values() if is_one_category else ())]))


def build_matrix(
    coded_terms: Sequence[CodedTerm],
    factors: Sequence[Factor],
    values: Sequence[Values],
    n_rows: int,
) -> np.ndarray:
    """Build the (rows, columns) matrix, column-major. Rows with a bad factor mean nothing."""
    columns = list(list_columns(coded_terms, factors))
    matrix = np.empty((n_rows, len(columns)), order="F")
    with np.errstate(all="ignore"):
        for target, parts in zip(matrix.T, columns, strict=True):
            arrays = [values[i].code_column(coding, column) for i, coding, column in parts]
            target[:] = arrays[0] if arrays else 1.0
            for array in arrays[1:]:
                target *= array
    return matrix


def check_rank(
    matrix: np.ndarray, gram: np.ndarray, names: Sequence[str], columns: np.ndarray
) -> None:
    """Refuse one of the `columns` if those before it determine it, whatever the units of each."""
    n_rows, n_columns = len(matrix), len(columns)
    if not n_columns:
        return
    if n_columns < len(names):
        matrix, gram = matrix[:, columns], gram[np.ix_(columns, columns)]
        names = [names[column].removesuffix(f"[{LINE}]") for column in columns]
    if n_rows < n_columns:
        raise InputError(
            f"The formula has {count(n_columns, 'coefficient')}, but there are only "
            f"{count(n_rows, 'usable row')}.",
            "Use fewer terms, or more observations.",
        )
    sizes = np.sqrt(gram.diagonal())
    is_in_range = np.all((sizes > 1e-140) & (sizes < 1e140))
    if is_in_range and np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] > _WELL_CONDITIONED:
        return

    # X'X has lost half the digits, too many to tell year**2 from a line in year. QR keeps them.
    triangle = _factorise_qr(matrix)
    sizes = np.linalg.norm(triangle[:, 1:], axis=0)
    spreads = np.linalg.norm(triangle[1:, 1:], axis=0)
    triangle = np.asarray(np.linalg.qr(triangle[:, 1:], mode="r"))
    for j, name in enumerate(names):
        if abs(triangle[j, j]) > max(_ROUNDING * sizes[j], _COLLINEAR * spreads[j]):
            continue
        if sizes[j] == 0:
            raise InputError(
                f"The term {name} is zero in every row.",
                "Remove it from the formula, or if it is a combination of levels that never "
                "occurs, merge levels.",
            )
        if spreads[j] <= _ROUNDING * sizes[j]:
            raise InputError(
                f"The term {name} is constant ({matrix[0, j]:g} in every row), so its effect "
                "cannot be told from the intercept.",
                "Remove it from the formula.",
            )
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * sizes[:j]
        others = [names[i] for i in range(j) if shares[i] > 1e-6 * shares.max()]
        raise InputError(
            f"The term {name} is collinear with {format_list(others, 8, str)}: it can be computed "
            "from them, so their effects cannot be told apart.",
            "Remove one of them. For powers of a covariate, use poly(x, degree).",
        )


def _factorise_qr(matrix: np.ndarray, rows_at_once: int = 8192) -> np.ndarray:
    """Give R of the QR factors of a constant and the columns, each scaled to at most 1."""
    scale = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    scale[scale == 0] = 1.0
    triangle = np.zeros((matrix.shape[1] + 1,) * 2)
    for start in range(0, len(matrix), rows_at_once):
        rows = matrix[start : start + rows_at_once] / scale
        rows = np.column_stack([np.ones(len(rows)), rows])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
    return triangle
