"""Find the case in a `.mat` file."""

import struct
import zlib
from io import BytesIO

from scipy.io import loadmat

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._io.matpower.parsing.fields import Fields, fields_of_mapping

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_HDF5_VERSION = b"\x00\x02IM"
_COMPRESSED = 15


def is_mat_file(data: bytes) -> bool:
    """Whether the bytes start with the header of a MAT-file."""
    return data[_HEADER_BYTES - 4 : _HEADER_BYTES] in (*_BYTE_ORDERS, _HDF5_VERSION)


def fields_of_mat_file(data: bytes, max_bytes: int) -> Fields:
    """The fields of the file's case, saved as one struct or as separate matrices."""
    order = _BYTE_ORDERS.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise UnsupportedError(
            "MAT-files of version 7.3 are not read. Save it again with save(file, 'mpc', '-v7')."
        )
    try:
        _check_unpacked_size(data, order, max_bytes)
        variables = loadmat(BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises almost any type on a damaged file.
        raise InputError(f"this MAT-file is damaged ({error}).") from error
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    cases = [
        name for name, value in variables.items() if isinstance(value, dict) and "bus" in value
    ]
    if "mpc" in cases:
        return fields_of_mapping(variables["mpc"])
    if len(cases) > 1:
        raise InputError(f"it holds several cases, {listing(cases)}. Name the one to read 'mpc'.")
    return fields_of_mapping(variables[cases[0]] if cases else variables)


def _check_unpacked_size(data: bytes, order: str, max_bytes: int) -> None:
    position, room = _HEADER_BYTES, max_bytes
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8 + size
        if kind == _COMPRESSED:
            size = len(zlib.decompressobj().decompress(data[position - size : position], room + 1))
        room -= size
        if position > len(data):
            raise EOFError("it ends early")
        if room < 0:
            raise InputError(f"it unpacks to more than the limit of {max_bytes / 1e6:g} MB.")
