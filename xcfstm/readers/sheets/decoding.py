"""Bytes to text: by the file's own mark where it has one, else by what the bytes allow."""

from __future__ import annotations

import codecs
import re

from xcfstm._errors import InputError, warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_RUNS = 5_000
_CHOICES = (
    "'cp1252' (Western Europe), 'cp1250' (Central Europe), 'cp1251' (Cyrillic), "
    "'cp932' (Japanese), 'gbk' (Chinese) or 'cp949' (Korean)"
)


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data) or find_encoding(data)
    check_encoding(encoding)
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        cure = "Save it again as UTF-8" if marked else "Name its true encoding with encoding="
        raise InputError(f"Line {line} of the file is not valid {encoding}. {cure}.") from None


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except LookupError:
        raise InputError(
            f"encoding={encoding!r} is unknown. Usual ones are 'utf-8', {_CHOICES}."
        ) from None


def find_encoding(data: bytes) -> str:
    """UTF-8, cp932 or cp1252, whichever alone makes sense of the bytes."""
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        start = error.start
    else:
        return "utf-8"
    if _is_japanese(data):
        return "cp932"

    line = data[:start].count(b"\n") + 1
    before = re.split(rb'[,;\t\r\n"]', data[max(0, start - 20) : start])[-1]
    word = before + re.split(rb'[,;\t\r\n"]', data[start : start + 20])[0]
    if _is_western(data):
        # Other Latin code pages use the same bytes for other letters: only a reader can tell.
        warn(
            f"The file is not UTF-8 and was read as cp1252, which gives "
            f"{word.decode('cp1252')!r}. If that is misspelt, name the true encoding; "
            f"encoding='cp1252' confirms this one."
        )
        return "cp1252"
    raise InputError(
        f"The file's encoding cannot be told: {word.decode('utf-8', 'replace')!r} in line {line} "
        f"is not UTF-8. Save the file as UTF-8, or pass encoding= with one such as {_CHOICES}."
    )


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators in UTF-16 leave a zero in every other byte."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_japanese(data: bytes) -> bool:
    """Whether cp932 gives words of kana and common kanji. Other code pages give rare ones."""
    try:
        text = data.decode("cp932")
    except UnicodeDecodeError:
        return False
    # Half-width kana are left out: Chinese, Korean and Cyrillic text decodes to them too.
    runs = re.findall(r"[^\x00-\x80\uff61-\uff9f]+", text)[:_SAMPLE_RUNS]
    common = [sum(0x81 <= letter.encode("cp932")[0] <= 0x98 for letter in run) for run in runs]
    return max(common, default=0) >= 2 and sum(common) >= 0.8 * sum(map(len, runs))


def _is_western(data: bytes) -> bool:
    """Whether the bytes beyond ASCII stand alone or in pairs, as accented letters do."""
    try:
        data.decode("cp1252")
    except UnicodeDecodeError:
        return False
    runs = re.findall(rb"[\x80-\xff]+", data)[:_SAMPLE_RUNS]
    partly_utf8 = any(run.decode("utf-8", "ignore") for run in runs)
    return not partly_utf8 and sum(len(run) > 2 for run in runs) <= 0.02 * len(runs)
