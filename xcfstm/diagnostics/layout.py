"""A summary as data: its blocks and its failed checks, and how they are written out.

Our own words in it keep to ASCII, since Windows encodes a pipe or a file in a local code page.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

_WIDTH = 88
_LABEL_WIDTH = 8
_COLUMN_WIDTH = 9
_ALL_PASSED = "All checks passed."
_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # Or notebooks would read dollar signs as mathematics.
_LEFT = 'style="text-align: left"'


@dataclass(frozen=True)
class Heading:
    """A title, and labelled facts below it."""

    title: str
    facts: dict[str, str]

    def write_lines(self) -> Iterator[str]:
        yield self.title
        for label, text in self.facts.items():
            yield from _wrap(text, label.ljust(_LABEL_WIDTH))

    def write_html(self) -> Iterator[str]:
        yield f"<p><strong>{html.escape(self.title)}</strong></p>"
        yield "<table>"
        for label, text in self.facts.items():
            cells = f"<th {_LEFT}>{html.escape(label)}</th><td {_LEFT}>{html.escape(text)}</td>"
            yield f"<tr>{cells}</tr>"
        yield "</table>"


@dataclass(frozen=True)
class SummaryTable:
    """A table of numbers, with any words that go above and below it."""

    values: pd.DataFrame
    caption: str = ""
    footnotes: tuple[str, ...] = ()

    def write_lines(self) -> Iterator[str]:
        if self.caption:
            yield self.caption
        if len(self.values):
            yield self.values.to_string(col_space=_COLUMN_WIDTH, **self._choose_formats())
        yield from self.footnotes

    def write_html(self) -> Iterator[str]:
        if self.caption:
            yield _write_paragraph(self.caption)
        if len(self.values):
            yield self.values.to_html(border=0, escape=True, **self._choose_formats())
        yield from map(_write_paragraph, self.footnotes)

    def _choose_formats(self) -> dict[str, Any]:
        counts = self.values.select_dtypes("integer").columns
        return {
            "float_format": format_number,
            "formatters": dict.fromkeys(counts, "{:,}".format),
            "index_names": False,
        }


class Summary(str):
    """Text that shows as itself in a terminal, and as tables in a notebook.

    One from `compose` also holds what it says as data, in `blocks` and `problems`. One that was
    read back from a map file is text alone.
    """

    blocks: tuple[Heading | SummaryTable, ...] = ()
    problems: tuple[str, ...] = ()
    reports_checks: bool = False

    @classmethod
    def compose(
        cls,
        blocks: Iterable[Heading | SummaryTable],
        problems: Iterable[str],
        *,
        reports_checks: bool,
    ) -> Summary:
        """Write the blocks, then the problems. `reports_checks` says so if there are none."""
        blocks, problems = tuple(blocks), tuple(problems)
        paragraphs = ["\n".join(block.write_lines()) for block in blocks]
        if problems:
            lines = (line for problem in problems for line in _wrap(problem, "! "))
            paragraphs.append("\n".join(lines))
        elif reports_checks:
            paragraphs.append(_ALL_PASSED)
        summary = cls("\n\n".join(filter(None, paragraphs)))
        summary.blocks = blocks
        summary.problems = problems
        summary.reports_checks = reports_checks
        return summary

    def with_fact(self, label: str, text: str) -> Summary:
        """Return a composed summary with one more line under its title."""
        heading, *others = self.blocks
        assert isinstance(heading, Heading)
        blocks = [Heading(heading.title, heading.facts | {label: text}), *others]
        return self.compose(blocks, self.problems, reports_checks=self.reports_checks)

    def with_problems(self, problems: Iterable[str]) -> Summary:
        """Return a composed summary with more problems listed, such as those of a grid."""
        return self.compose(
            self.blocks, [*self.problems, *problems], reports_checks=self.reports_checks
        )

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        if not self.blocks:
            # An exported notebook would set a bare <pre> in a proportional font.
            style = "font-family: monospace; white-space: pre"
            return f'<pre class="{_NO_MATHS}" style="{style}">{html.escape(self)}</pre>'
        parts = [part for block in self.blocks for part in block.write_html()]
        for problem in self.problems:
            parts.append(f"<p><strong>!</strong> {html.escape(problem)}</p>")
        if self.reports_checks and not self.problems:
            parts.append(_write_paragraph(_ALL_PASSED))
        return "\n".join([f'<div class="{_NO_MATHS}">', *parts, "</div>"])


def format_number(value: float) -> str:
    """Write four significant digits, or a large amount in full, such as "12,345"."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def _write_paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _wrap(text: str, prefix: str) -> list[str]:
    indent = " " * len(prefix)
    return textwrap.wrap(text, _WIDTH, initial_indent=prefix, subsequent_indent=indent)
