"""Sort the sections beyond the standard tables: refused, ignored with a note, or harmless."""

import re

from pypsa_gets._errors import UnsupportedError, listing
from pypsa_gets._io.matpower.parsing.fields import Field, Fields, Matrix, Unreadable

_NOT_MODELLED = {
    name: meaning
    for meaning, names in {
        "storage units": "storage",
        "switches": "switch",
        "candidate branches for expansion": "ne_branch branchdc_ne convdc_ne busdc_ne",
        "current limits": "branch_currents",
        "controllable taps and phase shifts": "branch_oltc_pst pst",
        "a DC grid": "busdc branchdc convdc dcbus dcbranch dcconv bus_dc branch_dc vsc source_dc",
        "FACTS devices": "svc tcsc ssc sssc",
        "a three-phase grid": "bus3p line3p gen3p load3p xfmr3p shunt3p buslink",
        "further constraints or costs": "A l u N fparm H Cw z0 zl zu user_constraints",
        "reserve requirements": "reserves",
        "soft limits": "softlims",
        "callbacks that change the problem": "userfcn",
        "asymmetric or lossy branch data": "branch_r_asym branch_x_asym branch_g branch_g_asym "
        "branch_b_asym",
    }.items()
    for name in names.split()
}
_KNOWN = re.compile(
    r"version|baseMVA|bus|gen|branch|gencost|dcline|dclinecost|if|areas|gentype|genfuel|\w+_names?"
    # What a solver or a converter leaves behind.
    r"|order|om|x|mu|f|var|nle|nli|nln|lin|qdc|nlc|cost|raw|et|success|iterations|g|dg|internal"
)
_BUS_COLUMN = re.compile(r"\b(?:\w+_bus|[ft]?bus)\b")


def review_sections(fields: Fields) -> list[str]:
    """Refuse sections that change the grid, and return a note on the others that go unread."""
    unread = []
    for name, field in fields.items():
        section = name.partition(".")[0]
        if _KNOWN.fullmatch(section) or _says_nothing(section, field, fields):
            continue
        meaning = _NOT_MODELLED.get(section)
        if meaning is None and _BUS_COLUMN.search(field.header):
            meaning = "further elements at buses"
        if meaning:
            raise UnsupportedError(
                f"{field.place}the section `{section}` holds {meaning}, which this reader does "
                "not model. Remove the section to read the rest of the case."
            )
        value = field.value
        if isinstance(value, Unreadable | list) or (
            isinstance(value, Matrix) and value.values.size > 1
        ):
            unread.append(section)
    if not unread:
        return []
    return [f"{listing(dict.fromkeys(unread))}: not part of MATPOWER's format, and not read."]


def _says_nothing(section: str, field: Field, fields: Fields) -> bool:
    if section == "userfcn":
        return "dcline" in fields or "if.map" in fields  # callbacks switch those on
    if not isinstance(field.value, Matrix):
        return False
    values = field.value.values
    if section in ("storage", "switch"):
        values = values[:, -1:]  # their status
    return not values.any()
