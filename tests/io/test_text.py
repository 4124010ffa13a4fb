import codecs

import pytest

from pypsa_gets import InputError
from pypsa_gets._io.text import read_text

TEXT = "time;temperature (°C)\n1;20,5\n"


@pytest.fixture
def read(tmp_path):
    def read(data, max_bytes=1000):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", max_bytes)

    return read


@pytest.mark.parametrize(
    "encoding",
    [
        *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
        *("utf-32", "utf-32-le", "utf-32-be"),
        *("latin-1", "cp1250", "cp1251", "cp1252", "cp850", "mac_roman", "cp932", "gb18030"),
    ],
)
def test_every_encoding_gives_the_same_text(read, encoding):
    assert read(TEXT.encode(encoding)) == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends_become_newlines(read, end):
    assert read(TEXT.replace("\n", end).encode()) == TEXT


def test_marks_and_padding_are_dropped(read):
    assert read(codecs.BOM_UTF8 * 2 + TEXT.encode() + b"\x1a\x00") == TEXT
    assert read(codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be")) == TEXT
    assert read(b"") == ""


def test_western_letters_survive_without_a_degree_sign(read):
    assert read("Tromsø, Köln".encode("cp1252")) == "Tromsø, Köln"


def test_a_stray_byte_does_not_spoil_utf_8(read):
    assert read("°C Köln ".encode() + "Malmö".encode("cp1252")) == "°C Köln Malmö"


def test_accents_stored_apart_are_joined(read):
    assert read("Ko\u0308ln".encode()) == "K\xf6ln"


def test_the_size_limit_is_exact(read):
    assert len(read(b"x" * 1000)) == 1000
    with pytest.raises(InputError, match="larger than the limit"):
        read(b"x" * 1001)


@pytest.mark.parametrize("data", [b"PK\x03\x04\x00\x00abcdefgh", TEXT.encode("utf-16")[:-1]])
def test_binary_and_damaged_files_are_refused(read, data):
    with pytest.raises(InputError, match="not a text file"):
        read(data)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"nowhere\.csv' does not exist"):
        read_text(tmp_path / "nowhere.csv", 10)
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, 10)
