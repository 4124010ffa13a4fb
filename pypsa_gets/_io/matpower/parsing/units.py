"""Recognise the unit conversions that MATPOWER's distribution cases end with."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gets._io.matpower.columns import COLUMNS
from pypsa_gets._io.matpower.parsing.fields import Field, Matrix
from pypsa_gets._io.matpower.parsing.literals import scalar

_PD, _QD, _BASE_KV = (COLUMNS["bus"].index(name) for name in ("Pd", "Qd", "baseKV"))
_R, _X, _B = (COLUMNS["branch"].index(name) for name in ("r", "x", "b"))
_COLUMNS_OF = r"([\w.]+)\s*\(\s*:\s*,([\w\s,:\[\]]+)\)"
_SCALING = re.compile(rf"{_COLUMNS_OF}\s*=\s*{_COLUMNS_OF}\s*(\.?[*/].+)", re.DOTALL)


@dataclass(frozen=True)
class Scaling:
    """The statement `table(:, target) = table(:, source) * factor`."""

    table: str
    target: list[int]
    source: list[int]
    factor: float

    def applied_to(self, field: Field) -> Field:
        assert isinstance(field.value, Matrix)
        values = field.value.values.copy()
        values[:, self.target] = values[:, self.source] * self.factor
        return replace(field, value=replace(field.value, values=values))


def scaling(text: str, variables: Mapping[str, Field]) -> Scaling | None:
    """The statement as a scaling of whole columns, if that is all it does."""
    found = _SCALING.fullmatch(text)
    if not found or found[1] != found[3] or found[1] not in variables:
        return None
    table = variables[found[1]].value
    target, source = _columns(found[2], variables), _columns(found[4], variables)
    # Only a pure factor doubles with what it multiplies: "/ 1e3 + 5" does not.
    factor, doubled = (scalar(f"{one} {found[5]}", variables) for one in (1, 2))
    if not isinstance(table, Matrix) or not factor or doubled != 2 * factor:
        return None
    if not target or len(target) != len(source) or max(target + source) >= table.values.shape[1]:
        return None
    return Scaling(found[1], target, source, factor)


def changes_units(step: Scaling, variables: Mapping[str, Field]) -> bool:
    """Whether a scaling turns kW or W into MW, or ohms or siemens into per unit."""
    struct, dot, table = step.table.rpartition(".")
    if step.target != step.source:
        return False
    if table == "bus" and set(step.target) <= {_PD, _QD}:
        return any(math.isclose(step.factor, unit) for unit in (1e-3, 1e-6))
    buses = variables.get(f"{struct}{dot}bus", Field("")).value
    base_mva = scalar(f"{struct}{dot}baseMVA", variables)
    if table != "branch" or not base_mva or not isinstance(buses, Matrix):
        return False
    base_ohms = buses.values[:, _BASE_KV : _BASE_KV + 1] ** 2 / base_mva
    if set(step.target) <= {_R, _X}:
        return bool(np.isclose(base_ohms * step.factor, 1).any())
    return step.target == [_B] and bool(np.isclose(base_ohms / step.factor, 1).any())


def splits_apparent_power(first: Scaling, second: Scaling) -> bool:
    """Whether two scalings turn a demand in MVA into MVAr and MW, at one power factor."""
    return (
        first.table == second.table
        and first.table.rpartition(".")[2] == "bus"
        and (first.target, first.source) == ([_QD], [_PD])
        and second.target == second.source == [_PD]
        and math.isclose(math.hypot(first.factor, second.factor), 1)
    )


def _columns(text: str, variables: Mapping[str, Field]) -> list[int]:
    columns: list[int] = []
    for word in re.findall(r"\w+(?:\s*:\s*\w+)*|:", text):
        ends = [scalar(end, variables) or 0 for end in word.split(":")]
        if len(ends) > 2 or any(end not in range(1, 100) for end in ends):
            return []
        columns += range(int(ends[0]) - 1, int(ends[-1]))
    return columns
