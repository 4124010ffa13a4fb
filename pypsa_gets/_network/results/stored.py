"""A result in the network's `meta`, as one string of JSON, and whether it belongs there."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.results.result import Result

_INPUTS = (
    *(("Load", "p_set"), ("Generator", "marginal_cost"), ("Generator", "p_max_pu")),
    *(("Generator", "p_nom"), ("Line", "s_nom"), ("Line", "s_max_pu"), ("Line", "x")),
    *(("Transformer", "s_nom"), ("Transformer", "s_max_pu"), ("Transformer", "x")),
)
_OUTPUTS = (("Generator", "p"), ("Line", "p0"), ("Transformer", "p0"))


def signature(n: pypsa.Network, snapshots: pd.Index) -> tuple[float, ...]:
    """A weighted sum of each main input and output, which rounding and reordering hardly move."""
    sums = []
    for component, attribute in (*_INPUTS, *_OUTPUTS):
        if (component, attribute) in _INPUTS:
            values = network.dense(n, component, attribute, snapshots)
        else:
            values = schema.table(n, component, attribute, snapshots).to_numpy()
        names = n.components[component].static.index
        by_name = (
            1 + np.array([zlib.crc32(str(name).encode(errors="replace")) for name in names]) / 2**32
        )
        sizes = np.log1p(np.abs(np.where(np.isfinite(values), values, 0.0)))
        sums.append(float((2 + np.sin(np.arange(len(snapshots)))) @ sizes @ by_name))
    return tuple(sums)


def require_own(n: pypsa.Network, result: Result) -> None:
    """Refuse a result that is not the answer in the network."""
    if not result._signature:
        return
    snapshots, cause = result.costs.index, "its snapshots differ"
    if snapshots.nlevels == n.snapshots.nlevels and snapshots.isin(n.snapshots).all():
        same = np.isclose(signature(n, snapshots), result._signature, rtol=1e-8, atol=1e-8)
        if same.all():
            return
        component, attribute = (*_INPUTS, *_OUTPUTS)[int(same.argmin())]
        cause = f"`{attribute}` of its {component.lower()}s differs"
    raise InputError(
        f"This result does not belong to the network: {cause}. It is another network, or was "
        "changed or solved again since."
    )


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
