"""Fonts for labels in scripts that matplotlib's own font lacks, such as Japanese."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from xcfstm._errors import warn
from xcfstm._text import format_list

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.font_manager import FontEntry

_REGULAR_WEIGHT = 400
_PLACEHOLDER_FONT = "lastresort"  # It claims every character, and draws a box for each.


def add_fallback_fonts(figure: Figure) -> None:
    """Let a figure's text fall back on installed fonts, or say what to install."""
    from matplotlib.text import Text

    texts = figure.findobj(Text)
    lacking: set[str] = set()
    for text in texts:
        if not text.get_text().isascii():
            characters = {each for each in text.get_text() if each.isprintable()}
            for family in text.get_fontfamily():
                characters -= _find_in_family(family, characters)
            lacking |= characters
    if not lacking:
        return

    fallbacks = []
    for font in _list_fonts():
        found = _find_in_file(font.fname, lacking)
        if found and font.name not in fallbacks:
            fallbacks.append(font.name)
            lacking -= found
        if not lacking:
            break
    for text in texts:  # All of them, since ticks that are made later copy the present ones.
        text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
    if lacking:
        warn(
            f"No installed font has {format_list(sorted(lacking))}, so the picture shows boxes for "
            "them. Install one that does and draw it again. For Japanese, Chinese or Korean that "
            "is Noto Sans CJK (on Debian or Ubuntu: apt install fonts-noto-cjk)."
        )


def _list_fonts() -> Iterator[FontEntry]:
    """Yield the installed fonts, those that best match the rest of a picture first."""
    from matplotlib.font_manager import findSystemFonts, fontManager, weight_dict

    # matplotlib remembers the fonts that it first saw, and never looks for newer ones.
    known = {font.fname for font in fontManager.ttflist}
    for path in sorted(set(findSystemFonts()) - known):
        with suppress(OSError, RuntimeError, NotImplementedError):  # Such as a bitmap font.
            fontManager.addfont(path)

    def rank(font: FontEntry) -> tuple[bool, int, bool, str]:
        weight = weight_dict[font.weight] if isinstance(font.weight, str) else font.weight
        is_sans = any(word in font.name for word in ("Sans", "Gothic"))
        return font.style != "normal", abs(weight - _REGULAR_WEIGHT), not is_sans, font.name

    for font in sorted(fontManager.ttflist, key=rank):
        if _PLACEHOLDER_FONT not in font.name.lower().replace(" ", ""):
            yield font


def _find_in_family(family: str, characters: set[str]) -> set[str]:
    from matplotlib.font_manager import FontProperties, findfont

    return _find_in_file(findfont(FontProperties(family=[family])), characters)


def _find_in_file(path: str, characters: set[str]) -> set[str]:
    return {character for character in characters if _has_glyph(path, character)}


@cache
def _has_glyph(path: str, character: str) -> bool:
    from matplotlib.font_manager import get_font

    try:
        return bool(get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # The font was removed, or is damaged.
        return False
