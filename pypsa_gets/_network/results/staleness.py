"""Whether the answer in a network still belongs to it."""

import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.results import fingerprint
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.stored import store_result, stored_result

# What a result of format 2 has a sum of: ten inputs, then three outputs.
_FORMAT_2 = (
    *("Load.p_set", "Generator.marginal_cost", "Generator.p_max_pu", "Generator.p_nom"),
    *(f"{c}.{name}" for c in schema.BRANCH_COMPONENTS for name in ("s_nom", "s_max_pu", "x")),
    *("Generator.p", "Line.p0", "Transformer.p0"),
)


def signed(n: pypsa.Network, result: Result) -> Result:
    """Tie a result to the network as it is now, and keep it there."""
    result = replace(result, _fingerprint=fingerprint.fingerprint(n, result.costs.index))
    store_result(n, result)
    return result


def require_own(n: pypsa.Network, result: Result) -> None:
    """Refuse a result that is not the answer in the network."""
    if changed := _differences(n, result):
        raise InputError(
            f"This result does not belong to the network: {fingerprint.described(n, changed[0])}. "
            "It is another network, or was changed or solved again since."
        )


def changed_inputs(n: pypsa.Network) -> list[str]:
    """The keys of what was edited under the dispatch of the last result.

    There are none where the dispatch is another, as after a solve by PyPSA, or where snapshots
    were cut. The result says nothing about such an answer.
    """
    result = stored_result(n)
    changed = [] if result is None else _differences(n, result)
    if any(map(fingerprint.is_output, changed)):
        return []
    return [key for key in changed if key != fingerprint.SNAPSHOTS]


def refuse_changes(n: pypsa.Network, changed: list[str]) -> None:
    if changed:
        raise InputError(
            f"The network has changed since it was solved: {fingerprint.described(n, changed[0])}. "
            "Run `gets.optimize(n)` again."
        )


def change_notes(n: pypsa.Network) -> list[str]:
    return [
        f"The network has changed since it was solved: {fingerprint.described(n, key)}. The "
        "earlier answer is checked against the network as it is now."
        for key in changed_inputs(n)[:1]
    ]


def _differences(n: pypsa.Network, result: Result) -> list[str]:
    if not (result._fingerprint or result._signature):
        return []
    snapshots = result.costs.index
    if snapshots.nlevels != n.snapshots.nlevels or not snapshots.isin(n.snapshots).all():
        return [fingerprint.SNAPSHOTS]
    snapshots = n.snapshots[n.snapshots.get_indexer(snapshots)]
    if result._fingerprint:
        return fingerprint.differences(n, snapshots, result._fingerprint)
    return [
        key
        for key, earlier in zip(_FORMAT_2, result._signature, strict=True)
        if not np.isclose(_sum_of_format_2(n, key, snapshots), earlier, rtol=1e-8, atol=1e-8)
    ]


def _sum_of_format_2(n: pypsa.Network, key: str, snapshots: pd.Index) -> float:
    component, attribute = key.split(".")
    if fingerprint.is_output(key):
        values = schema.table(n, component, attribute, snapshots).to_numpy()
    else:
        values = network.dense(n, component, attribute, snapshots)
    names = n.components[component].static.index
    checksums = np.array([zlib.crc32(str(name).encode(errors="replace")) for name in names])
    sizes = np.log1p(np.abs(np.where(np.isfinite(values), values, 0.0)))
    return float((2 + np.sin(np.arange(len(snapshots)))) @ sizes @ (1 + checksums / 2**32))
