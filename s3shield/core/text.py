"""Bytes to text, for files as editors and shells save them.

A byte-order mark decides the encoding. Without one, UTF-16 and UTF-32 show in where their zero
bytes fall. A legacy code page cannot be told from another, so it is refused, not guessed.
"""

import codecs
import re

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_ZEROS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


class TextError(ValueError):
    """A fault at a line. The message never quotes a value, which might be a secret."""

    def __init__(self, line: int | None, problem: str) -> None:
        super().__init__(f"line {line}: {problem}" if line else problem)


def decode(data: bytes) -> str:
    """The text, with no byte-order mark and with every line ended by a bare newline."""
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = _tidy(data[: error.start].decode(encoding, "replace"))
        problem = f"this is not valid {encoding.upper()}; save the file as UTF-8"
        raise TextError(before.count("\n") + 1, problem) from None
    text = _tidy(text)
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise TextError(line, "there is a control character here; save the file as UTF-8 text")
    return text


def _tidy(text: str) -> str:
    # Ctrl-Z is what DOS tools append to a file.
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:256]
    if wide := _ZEROS.get(tuple(byte == 0 for byte in head[:4])):  # type: ignore[arg-type]
        return wide
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) * 4 > len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
