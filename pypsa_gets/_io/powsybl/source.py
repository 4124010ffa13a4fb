"""Load a grid with pypowsybl, and read its tables."""

import copy
import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, import_extra, listing
from pypsa_gets._io.text import decode_text

_NO_LIMIT = 1e300  # pypowsybl writes the largest float for "none"


def pypowsybl() -> ModuleType:
    return import_extra("pypowsybl", "powsybl")


def own_copy(source: Any) -> Any:
    """A pypowsybl network in physical units, which may be changed."""
    library = pypowsybl()
    if isinstance(source, library.network.Network):
        grid = copy.deepcopy(source)
        grid.per_unit = False
        return grid
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"Expected a pypowsybl network or the path of a grid, not {type(source).__name__}."
        )
    if not Path(source).exists():
        raise InputError(f"The file '{source}' does not exist.")
    try:
        if (text := _recoded(Path(source))) is not None:
            return library.network.load_from_string(Path(source).name, text)
        return library.network.load(Path(source))
    except library.PyPowsyblError as error:
        raise InputError(
            f"pypowsybl cannot read '{source}': {str(error).rstrip('.')}. It takes XIIDM, a zip of "
            "CGMES profiles with their boundary, UCTE, and PSS/E of versions 32, 33 and 35."
        ) from error


def _recoded(path: Path) -> str | None:
    """The text of a PSS/E file that is not ASCII. pypowsybl reads plain UTF-8 alone."""
    if path.suffix.lower() not in (".raw", ".rawx") or not path.is_file():
        return None
    data = path.read_bytes()
    return None if data.isascii() and b"\0" not in data else decode_text(data, str(path))


class Source:
    """A pypowsybl network, and what the user should be told about it."""

    def __init__(self, grid: Any) -> None:
        self.grid = grid
        self.remarks: list[str] = []
        self._tables: dict[str, pd.DataFrame] = {}

    def __getitem__(self, kind: str) -> pd.DataFrame:
        """All columns of `get_<kind>`, as they were when first asked for."""
        if kind not in self._tables:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Column .* is deprecated")  # none that we read
                table = getattr(self.grid, f"get_{kind}")(all_attributes=True)
            for column in table.select_dtypes(float):
                values = table[column].to_numpy()
                table[column] = np.where(
                    abs(values) > _NO_LIMIT, np.copysign(np.inf, values), values
                )
            # Rows keep their origin where they are looked up for another element.
            self._tables[kind] = table.assign(table=kind, element=table.index)
        return self._tables[kind]

    def kv(self, levels: pd.Series) -> pd.Series:
        """The nominal voltages of some voltage levels."""
        return levels.map(self["voltage_levels"].nominal_v).astype(float)

    def remark(self, names: Iterable[object], text: str) -> None:
        """Note something about some elements, if there are any. They go where `text` has {}."""
        if names := list(names):
            self.remarks.append(text.format(listing(names)))
