"""Decode what `pandapower.to_json` writes, as data: the classes that it names are only labels."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_gets._errors import InputError
from pypsa_gets._io.text import read_text

MAX_BYTES = 500_000_000
_OTHER_FORMATS = (".p", ".pkl", ".pickle", ".xlsx", ".xls", ".db", ".sqlite")
_NOT_THE_GRID = ("_", "res_", "std_types")


def read_json(source: str | PathLike[str]) -> dict[str, Any]:
    """The tables and scalars of a net, from the path of its JSON file or from the text itself."""
    if isinstance(source, str) and source.lstrip().startswith("{") and '"' in source:
        origin, text = "The JSON text", source
        if len(text) > MAX_BYTES:
            raise InputError(f"{origin} is larger than the limit of {MAX_BYTES / 1e6:g} MB.")
    elif Path(source).suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"'{source}' is not a JSON file. Load it with pandapower and pass the net, or save "
            "it again with `pandapower.to_json`."
        )
    else:
        origin, text = f"'{source}'", read_text(source, MAX_BYTES)
    if text.startswith("gAAAA"):  # how every Fernet token begins
        raise InputError(f"{origin} is encrypted. Load it with pandapower and pass the net.")

    content = _parse(text, origin)
    # `json.dump(pandapower.to_json(net))` and early 2.x files hold JSON inside a string.
    if isinstance(content, str):
        content = _parse(content, origin)
    if isinstance(content, dict) and "_object" in content:
        content = _parse(content["_object"], origin)
    if not isinstance(content, dict) or "bus" not in content:
        raise InputError(f"{origin} holds no pandapower net: it has no `bus` table.")
    return {
        key: _entry(value, f"{origin}: table `{key}`")
        for key, value in content.items()
        if not key.startswith(_NOT_THE_GRID)
    }


def _parse(text: Any, origin: str) -> Any:
    if not isinstance(text, str):
        return text
    try:
        return json.loads(text, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{origin} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from error
    except RecursionError as error:
        raise InputError(f"{origin} is nested too deeply.") from error


def _whole_number(digits: str) -> int | float:
    """Integers that NumPy cannot hold become floats."""
    return int(digits) if len(digits) < 19 else float(digits)


def _entry(value: Any, origin: str) -> Any:
    if not isinstance(value, dict) or "_object" not in value:
        return value
    if value.get("_class") not in ("DataFrame", "GeoDataFrame"):
        return value["_object"]
    content = _parse(value["_object"], origin)
    try:
        if value["_class"] == "GeoDataFrame":
            rows = {
                feature["id"]: {**feature["properties"], "geo": feature["geometry"]}
                for feature in content["features"]
            }
            return pd.DataFrame.from_dict(rows, orient="index", dtype=object)
        if value.get("orient") == "columns":
            return pd.DataFrame(content, dtype=object)
        if any(len(row) != len(content["columns"]) for row in content["data"]):
            raise ValueError("a row has another length than the header")
        columns = [str(column) for column in content["columns"]]
        return pd.DataFrame(content["data"], content["index"], columns, dtype=object)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{origin} is damaged ({type(error).__name__}: {error}).") from error
