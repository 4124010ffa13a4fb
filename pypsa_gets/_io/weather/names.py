"""What a column's name says: its role, its unit and the height of the measurement."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from pypsa_gets._io.table.times import DAY_OF_YEAR, TIME
from pypsa_gets._io.weather.quantities import (
    IRRADIANCE,
    TEMPERATURE,
    WIND_DIRECTION,
    WIND_SPEED,
    unit_named,
)

# Names with spaces, accents, units, heights and the words of _FILLERS taken out.
_TIME_NAMES = {
    TIME: "time date datetime timestamp timeofday snapshot timestep valid period dt dtiso datum "
    "zeit uhrzeit zeitstempel zeitpunkt datumzeit datumuhrzeit messdatum fecha fechahora "
    "dateheure data dataora datahora tijd unix epoch",
    "year": "year yr yyyy jahr annee ano",
    "month": "month mo mon monat mois mes",
    "day": "day dy tag jour dia",
    DAY_OF_YEAR: "doy dayofyear dayoftheyear dayofyr yday yearday jday julianday julday "
    "tagdesjahres",
    "hour": "hour hr he hh hhmm hrmn hourminute stunde heure hora ora",
    "minute": "minute min",
}
_TIME_FILLERS = re.compile(
    r"utc|gmt|z|local|standard|lst|cet|mez|iso|\d+|start|end|ending|beginning|interval|and|"
    r"observation|obs|measurement|valid|yyyy|yy|mm|dd|hh|hhmm|ss|yyyymmdd|unixtime|s|h|de"
)
_ZONE = re.compile(r"utc|gmt|lst|cet|mez|[ecmph]st")  # as the whole name of a column of times
_NAMES = {
    TEMPERATURE: "temperature temp tmp drybulb drybulbtemperature drybulbtemp tdry tair ta tamb "
    "tambient airtemp airtemperature ambienttemperature temperatur lufttemperatur "
    "aussentemperatur temperatura temperatuur t hourlydrybulbtemperature",
    WIND_SPEED: "windspeed wind windspd windvelocity wspd wspeed ws speed vwind wnd "
    "windgeschwindigkeit windsnelheid vitessevent vent velocidadviento viento velocidadevento "
    "velocitavento hourlywindspeed",
    WIND_DIRECTION: "winddirection winddir wdir wd direction dir windbearing drct windrichtung "
    "windrichting directionvent direccionviento direcaovento direzionevento hourlywinddirection",
    IRRADIANCE: "irradiance irradiation ghi gh solar solarirradiance solarirradiation radiation "
    "solarradiation solarrad globalradiation globalirradiance globalsolarradiation insolation "
    "shortwaveradiation allskysfcswdwn globalstrahlung einstrahlung sonneneinstrahlung strahlung "
    "rayonnement rayonnementglobal radiacion radiacionsolar irradiancia",
}
_FILLERS = re.compile(
    r"air|ambient|amb|outdoor|outside|mean|avg|average|hourly|at|in|above|ground|agl|from|north|"
    r"horizontal|measured|observed|letzte|stunde|mittlere|de|du|del|do|l|aire"
)
_NAMES_WITH_UNIT = {
    "tmpf": (TEMPERATURE, "°F"),
    "tmpc": (TEMPERATURE, "°C"),
    "tempf": (TEMPERATURE, "°F"),
    "tempc": (TEMPERATURE, "°C"),
    "sknt": (WIND_SPEED, "knots"),
    "windspeedmph": (WIND_SPEED, "mph"),
}
_HEIGHT = re.compile(r"(?<![\d.])(\d+) ?(cm|m|meters?|metres?)(?![a-z/]| s\b)")

# Names that may hold a quantity, though it is not safe to assume so.
LOOKALIKES = {
    TEMPERATURE: re.compile(r"temp|^t2m$|^t_?a(ir|mb)", re.IGNORECASE),
    WIND_SPEED: re.compile(r"^wind$|wind.?(sp|vel)|^wspd|^ws$|^wnd\d", re.IGNORECASE),
    WIND_DIRECTION: re.compile(r"wind.?(dir|angle|deg)|^wdir|^wd$", re.IGNORECASE),
    IRRADIANCE: re.compile(r"irrad|^ghi|solar.?rad|shortwave|radiation|^dni", re.IGNORECASE),
}


class Meaning(NamedTuple):
    role: str
    unit: str | None = None
    height: float | None = None  # m


def words(label: str) -> list[str]:
    """The lower-case words of a label, without accents. A degree sign is a word."""
    return re.findall(r"[^\W_]+|°", _plain(label))


def _plain(label: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label.replace("º", "°").replace("\ufffd", "°"))
    letters = unicodedata.normalize("NFKD", spaced).casefold().replace("_", " ")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def meaning(label: str) -> Meaning | None:
    """What the label names, if all of it is understood."""
    if not label or len(label) > 100:
        return None
    found = words(label)
    kept = "".join(word for word in dict.fromkeys(found) if not _TIME_FILLERS.fullmatch(word))
    for role, names in _TIME_NAMES.items():
        if {kept, "".join(found)} & set(names.split()):
            return Meaning(role)
    if _ZONE.fullmatch(" ".join(found)):
        return Meaning(TIME)
    if "".join(found) in _NAMES_WITH_UNIT:
        return Meaning(*_NAMES_WITH_UNIT["".join(found)])

    plain, height = _plain(label), None
    if match := _HEIGHT.search(plain):
        height = int(match[1]) / (100 if match[2] == "cm" else 1)
        found = words(plain.replace(match[0], " ", 1))
    found = [word for word in found if not _FILLERS.fullmatch(word)]
    for cut in range(len(found), 0, -1):
        name, rest = "".join(found[:cut]), " ".join(found[cut:])
        for quantity, names in _NAMES.items():
            unit = unit_named(quantity, rest) if rest else None
            # A bare "t" could as well count time steps.
            if name in names.split() and (unit or not rest) and (name != "t" or unit or height):
                return Meaning(quantity, unit, height)
        if name == "wind" and rest and (unit := unit_named(WIND_DIRECTION, rest)):
            return Meaning(WIND_DIRECTION, unit, height)
    return None


def unit_in(quantity: str, label: str) -> str | None:
    """The unit that a label ends with or has in brackets, whatever the rest of it means."""
    found = words(label)
    endings = [" ".join(found[cut:]) for cut in range(1, len(found))]
    options = [*re.findall(r"[(\[]([^)\]]*)", label), *endings]
    return next(filter(None, (unit_named(quantity, text) for text in options)), None)
