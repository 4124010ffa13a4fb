"""A result in the network's `meta`, as one string of JSON."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import schema
from pypsa_gets._network.results.result import Result


def store_result(n: pypsa.Network, result: Result) -> None:
    values = {each.name: _encoded(getattr(result, each.name)) for each in fields(Result)}
    schema.update_settings(n, result=json.dumps(values, separators=(",", ":")))


def stored_result(n: pypsa.Network) -> Result | None:
    if (text := schema.settings(n).get("result")) is None:
        return None
    try:
        return Result(**{name: _decoded(value) for name, value in json.loads(text).items()})
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"The result in the network's `meta` is damaged: {error}") from error


def _encoded(value: Any) -> Any:
    """JSON's own values, or a dict of one entry that names the kind."""
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, k]) for k in range(value.shape[1])]
        return {"table": [_encoded(value.index), _encoded(value.columns), columns]}
    if isinstance(value, pd.Series):
        return {"series": [_encoded(value.index), value.name, _column(value)]}
    if isinstance(value, pd.Index):
        if value.equals(pd.RangeIndex(len(value))) and value.name is None:
            return {"range": len(value)}
        levels = [_column(value.get_level_values(k)) for k in range(value.nlevels)]
        return {"index": [list(value.names), levels]}
    if isinstance(value, Mapping):
        return {"mapping": [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        return {"tuple": list(map(_encoded, value))}
    if isinstance(value, pd.Timestamp):
        return {"time": value.isoformat()}
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, int | float | str) else str(value)


def _column(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Numbers as they are, and anything else as codes for its distinct values."""
    if values.dtype.kind in "fiub":
        return {"numbers": [str(values.dtype), values.tolist()]}
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return {"codes": [list(map(_encoded, distinct)), codes.tolist()]}


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "table":
            index, names, columns = content
            table = pd.DataFrame(
                dict(enumerate(map(_decoded, columns))), range(len(_decoded(index)))
            )
            return table.set_axis(_decoded(index)).set_axis(_decoded(names), axis=1)
        case "series":
            return _decoded(content[2]).set_axis(_decoded(content[0])).rename(content[1])
        case "range":
            return pd.RangeIndex(content)
        case "index":
            index = pd.MultiIndex.from_arrays(list(map(_decoded, content[1])), names=content[0])
            return index if index.nlevels > 1 else index.get_level_values(0)
        case "mapping":
            return {_decoded(key): _decoded(item) for key, item in content}
        case "tuple":
            return tuple(map(_decoded, content))
        case "time":
            return pd.Timestamp(content)
        case "numbers":
            return pd.Series(content[1], dtype=content[0])
    distinct = list(map(_decoded, content[0]))
    return pd.Series([distinct[code] for code in content[1]], dtype=None if distinct else object)
