"""Messages that know which of their words are arguments, so that the command can show flags.

Join them with ``+``. An f-string keeps only their wording for Python.
"""

from __future__ import annotations

from string import Formatter
from typing import Any, LiteralString, NamedTuple, Self


class Argument(NamedTuple):
    """An argument that a message names. Its value is ``...`` if the message gives none."""

    name: str
    value: Any

    def __str__(self) -> str:
        if self.value is ...:
            return f"{self.name}="
        value = self.value
        return f"{self.name}={format_float(value) if isinstance(value, float) else repr(value)}"


class PythonOnly(NamedTuple):
    """Advice that only a program can follow, and what the command says instead."""

    text: str
    instead: str

    def __str__(self) -> str:
        return str(self.text)


class Message(str):
    """Text as Python's users read it, with the parts that it was made of."""

    parts: tuple[str | Argument | PythonOnly, ...]

    def __new__(cls, *parts: str | Argument | PythonOnly) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __add__(self, other: str) -> str:
        return Message(self, other)

    def __radd__(self, other: str) -> str:
        return Message(other, self)


def format_float(value: float) -> str:
    """Write a float to its last digit, and a whole one without its point."""
    return repr(float(value)).removesuffix(".0")


def spell(template: LiteralString, /, **values: Any) -> str:
    """Word a message whose fields are arguments, as in ``spell("Try {freq}.", freq="M")``.

    A field without a value reads ``freq=``. The template is never an f-string, because users'
    text may hold braces.
    """
    parts: list[str | Argument] = []
    for text, name, _, _ in Formatter().parse(template):
        parts += [text] if name is None else [text, Argument(name, values.get(name, ...))]
    return Message(*parts)


def spell_argument(name: str, value: Any = ...) -> str:
    """Word an argument whose name is held in a variable."""
    return Message(Argument(name, value))


def python_only(text: str, instead: str = ".") -> str:
    """Word advice that ends in a line of Python. By default the command just ends the sentence."""
    return Message(PythonOnly(text, instead))
