"""Bytes to text: by the file's byte order mark where it has one, else by what the bytes allow."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_USUAL_ENCODINGS = (
    "'cp1252' (Western Europe), 'cp1250' (Central Europe), 'cp1251' (Cyrillic), "
    "'cp932' (Japanese), 'gbk' (Chinese) or 'cp949' (Korean)"
)
_SAMPLE_BYTES = 2_000
_BLOCK_BYTES = 2**21
_SAMPLE_RUNS = 5_000  # A run is a stretch of characters beyond ASCII.
_EXAMPLE_BYTES = 20  # On either side of the first byte that is not UTF-8.
_CELL_BOUNDARY = re.compile(rb'[,;\t\r\n"]')
_COMMON_JAPANESE = range(0x81, 0x99)  # The first bytes in cp932 of kana and of everyday kanji.
_LEAST_COMMON_JAPANESE = 0.8  # As a share of the characters beyond ASCII.
_MOST_LONG_WESTERN_RUNS = 0.02  # As a share of the runs.


def decode(data: bytes, encoding: str | None) -> str:
    """Decode a file's bytes. A byte order mark overrules `encoding`, and None detects it."""
    marked = _read_byte_order_mark(data)
    encoding = marked or encoding or _detect_unmarked_utf16(data) or detect_encoding(data)
    check_encoding(encoding)
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = _count_lines(data, getattr(error, "start", 0))
        hint = (
            "Save it again as UTF-8."
            if marked
            else spell("Name its true encoding with {encoding}.")
        )
        raise InputError(f"Line {line} of the file is not valid {encoding}.", hint) from None


@contextmanager
def open_text(file: IO[bytes], encoding: str | None) -> Iterator[IO[str]]:
    """Do as `decode` does, for a file that need not fit in memory. Line ends stay as they are."""
    block = file.read(_BLOCK_BYTES)
    encoding = _read_byte_order_mark(block) or encoding or _detect_unmarked_utf16(block)
    if encoding is None:
        n_lines = 0
        while block and block.isascii():
            n_lines += block.count(b"\n")
            block = file.read(_BLOCK_BYTES)
        # The blank lines keep the count of a message, and the rest of a line its last character.
        encoding = detect_encoding(b"\n" * n_lines + block + file.readline(_BLOCK_BYTES))
    check_encoding(encoding)
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        yield text
    except UnicodeError:
        raise InputError(
            f"Some of the file is not valid {encoding}.",
            spell("Name its true encoding with {encoding}, or save it again as UTF-8."),
        ) from None
    finally:
        text.detach()


def _read_byte_order_mark(data: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)


def check_encoding(encoding: str) -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        "a".encode(encoding)
    except LookupError:
        raise InputError(
            spell("{encoding} is unknown.", encoding=encoding),
            f"Usual ones are 'utf-8', {_USUAL_ENCODINGS}.",
        ) from None


def detect_encoding(data: bytes) -> str:
    """Detect UTF-8, cp932 or cp1252, whichever alone makes sense of the bytes."""
    if data.isascii():
        return "utf-8"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        position = error.start
    else:
        return "utf-8"
    if _is_japanese(data):
        return "cp932"

    example = _cut_cell(data, position)
    if _is_western(data):
        # Other Latin code pages use the same bytes for other letters: only a reader can tell.
        warn(
            "The file is not UTF-8 and was read as cp1252, which gives "
            f"{example.decode('cp1252')!r}. "
            + spell(
                "If that is misspelt, name the true encoding; {encoding} confirms this one.",
                encoding="cp1252",
            )
        )
        return "cp1252"
    raise InputError(
        f"The file's encoding cannot be told: {example.decode('utf-8', 'replace')!r} in line "
        f"{_count_lines(data, position)} is not UTF-8.",
        spell("Save the file as UTF-8, or pass {encoding} with one such as ")
        + f"{_USUAL_ENCODINGS}.",
    )


def _count_lines(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def _cut_cell(data: bytes, position: int) -> bytes:
    """Cut out the cell around a position, or its nearest part if it is long."""
    before = data[max(0, position - _EXAMPLE_BYTES) : position]
    after = data[position : position + _EXAMPLE_BYTES]
    return _CELL_BOUNDARY.split(before)[-1] + _CELL_BOUNDARY.split(after)[0]


def _detect_unmarked_utf16(data: bytes) -> str | None:
    """Detect UTF-16 by its digits and separators, which leave a zero in every other byte."""
    sample = data[:_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > len(sample) / 4 and fewer < more / 10:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _is_japanese(data: bytes) -> bool:
    """Tell whether cp932 gives words of kana and common kanji. Other code pages give rare ones."""
    try:
        text = data.decode("cp932")
    except UnicodeDecodeError:
        return False
    # Half-width kana are left out: Chinese, Korean and Cyrillic text decodes to them too.
    runs = re.findall(r"[^\x00-\x80\uff61-\uff9f]+", text)[:_SAMPLE_RUNS]
    common = [sum(letter.encode("cp932")[0] in _COMMON_JAPANESE for letter in run) for run in runs]
    has_a_word = max(common, default=0) >= 2
    return has_a_word and sum(common) >= _LEAST_COMMON_JAPANESE * sum(map(len, runs))


def _is_western(data: bytes) -> bool:
    """Tell whether the bytes beyond ASCII stand alone or in pairs, as accented letters do."""
    try:
        data.decode("cp1252")
    except UnicodeDecodeError:
        return False
    runs = re.findall(rb"[\x80-\xff]+", data)[:_SAMPLE_RUNS]
    is_partly_utf8 = any(run.decode("utf-8", "ignore") for run in runs)
    n_long_runs = sum(len(run) > 2 for run in runs)
    return not is_partly_utf8 and n_long_runs <= _MOST_LONG_WESTERN_RUNS * len(runs)
