"""Read a user's file, whatever its encoding and line ends, within a size limit."""

import codecs
import re
import unicodedata
from os import PathLike
from pathlib import Path

from pypsa_gets._errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp850", "mac_roman", "cp932", "gb18030")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_DEGREES = re.compile(r"°\s?[CF]\b|℃|\(°\)|\[°\]")


def read_bytes(path: str | PathLike[str], max_bytes: int) -> bytes:
    """The content of a file. One above `max_bytes` is refused before it is read."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"'{file}' is a folder, not a file.")
        if file.stat().st_size <= max_bytes:
            with file.open("rb") as stream:
                # A pipe states no size, so the read is bounded too.
                data = stream.read(max_bytes + 1)
            if len(data) <= max_bytes:
                return data
    except FileNotFoundError as error:
        raise InputError(f"The file '{file}' does not exist.") from error
    except OSError as error:
        raise InputError(f"Cannot read '{file}': {error.strerror}.") from error
    raise InputError(f"'{file}' is larger than the limit of {max_bytes / 1e6:g} MB.")


def read_text(path: str | PathLike[str], max_bytes: int) -> str:
    """The text of a file, without a byte-order mark and with "\\n" for every line end."""
    return decode_text(read_bytes(path, max_bytes), str(path))


def decode_text(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a legacy code page. `name` is for error messages."""
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"'{name}' is not a text file, or is {encoding.upper()} text that is damaged at "
                f"byte {error.start}."
            ) from error
    else:
        text = _decode_narrow(data.removeprefix(codecs.BOM_UTF8))
    text = unicodedata.normalize("NFC", text)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # padding, and the end mark of DOS
    if "\x00" in text:
        raise InputError(f"'{name}' is not a text file: it holds binary data.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def is_unicode(data: bytes) -> bool:
    """Whether the bytes decode without a guess at a code page."""
    escaped = data.decode("utf-8", errors="surrogateescape")
    return bool(_wide_encoding(data)) or not _STRAY_BYTE.search(escaped)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII text shows its width by where the zero bytes fall.
    sample = data[:4096]
    zeros = tuple(2 * sample[i::4].count(0) > len(sample[i::4]) for i in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(zeros)


def _decode_narrow(data: bytes) -> str:
    text = data.decode("utf-8", errors="surrogateescape")
    if text.isascii() or not (stray := len(_STRAY_BYTE.findall(text))):
        return text
    if len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * stray:
        # UTF-8 into which a Windows editor has put a few bytes of its own.
        return _STRAY_BYTE.sub(_as_windows_character, text)
    # Code pages agree on digits and punctuation. Of the rest only the degree sign carries
    # meaning for a reader, so it picks the page.
    for page in _CODE_PAGES:
        text = data.decode(page, errors="replace")
        if _DEGREES.search(text):
            return text
    return data.decode(_CODE_PAGES[0], errors="replace")


def _as_windows_character(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode(_CODE_PAGES[0], errors="replace")
