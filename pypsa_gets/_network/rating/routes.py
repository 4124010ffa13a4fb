"""Where lines run: their ends and bearings, from the buses' coordinates."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._io.pandapower.branches import CABLE

_LONGEST_LINE = 20.0  # degrees; over 2,000 km


def line_ends(n: pypsa.Network, lines: pd.Index) -> np.ndarray:
    """(line, end, x or y), in degrees if the network has a projection. NaN where unknown."""
    buses = n.components["Bus"].static
    xy = buses[["x", "y"]].to_numpy(float, copy=True)
    at_origin = (xy == 0).all(axis=1)
    # (0, 0) is PyPSA's default. It is a place only for a single bus with the others around it.
    elsewhere = np.hypot(*xy[~at_origin].T)
    far = is_geographic(xy) and not (elsewhere <= _LONGEST_LINE).any()
    if at_origin.sum() > 1 or far:
        xy[at_origin] = np.nan
    if n.crs is not None and not n.crs.is_geographic:
        from pyproj import Transformer

        to_degrees = Transformer.from_crs(n.crs, 4326, always_xy=True)
        xy = np.column_stack(to_degrees.transform(*xy.T))
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    located = pd.DataFrame(xy, buses.index)
    ends = n.components["Line"].static.loc[lines]
    return np.stack([located.reindex(ends[bus]).to_numpy() for bus in ("bus0", "bus1")], axis=1)


def is_cable(n: pypsa.Network) -> np.ndarray:
    """Whether each line is buried: by its type, in its pandapower net, or as PyPSA-Eur marks it."""
    lines = n.components["Line"].static
    mounting = lines["type"].map(n.components["LineType"].static["mounting"])
    marked = lines.reindex(columns=[CABLE, "underground"]).isin([1, "t", "True"]).any(axis=1)
    return (mounting.eq("cs") | marked).to_numpy(bool)


def is_geographic(xy: np.ndarray) -> bool:
    return not ((np.abs(xy[..., 0]) > 360) | (np.abs(xy[..., 1]) > 90)).any()


def eastward(degrees: np.ndarray) -> np.ndarray:
    """A difference in longitude, the short way round."""
    return (degrees + 180) % 360 - 180


def azimuths(ends: np.ndarray) -> np.ndarray:
    """Degrees from north at each line's middle. NaN where the ends are unknown or coincide."""
    east, north = (ends[:, 1] - ends[:, 0]).T
    if is_geographic(ends):
        east = eastward(east) * np.cos(np.radians(ends[:, :, 1].mean(axis=1)))
    return np.where((east == 0) & (north == 0), np.nan, np.degrees(np.arctan2(east, north)))
