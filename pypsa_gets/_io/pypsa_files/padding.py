"""Names with spaces around them, as PSS/E's ids have. Cells of a folder are read without those."""

import json

import pypsa

from pypsa_gets._grid.tables import schema

_SETTING = "padded_names"


def remember_padding(n: pypsa.Network) -> None:
    padded = {
        c.name: own
        for c in n.components
        if c.name != "Bus" and (own := [name for name in c.static.index if name != name.strip()])
    }
    if padded:  # as one string, because `n.copy()` would otherwise copy every entry
        schema.update_settings(n, **{_SETTING: json.dumps(padded)})


def restore_padding(n: pypsa.Network) -> None:
    """The stored declarations, and the source of the network, know the names by their spaces."""
    stored = n.meta.get(schema.META_KEY, {}).get(_SETTING, "{}")
    for component, names in json.loads(stored).items():
        c, padded = n.components[component], {name.strip(): name for name in names}
        c.static = c.static.rename(index=padded)
        for attribute, frame in list(c.dynamic.items()):
            c.dynamic[attribute] = frame.rename(columns=padded)
