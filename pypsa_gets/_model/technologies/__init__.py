"""The technologies, a file each. Everything else learns of them from this list."""

from pypsa_gets._model.technologies.base import Rating, SeriesDevice, Technology
from pypsa_gets._model.technologies.dlr import DLR
from pypsa_gets._model.technologies.reconductoring import RECONDUCTORING
from pypsa_gets._model.technologies.sssc import SSSC
from pypsa_gets._model.technologies.topology import SPLITTING, SWITCHING
from pypsa_gets._model.technologies.vid import VID

TECHNOLOGIES: tuple[Technology, ...] = (
    DLR,
    RECONDUCTORING,
    VID,
    SSSC,
    SPLITTING,
    SWITCHING,
)

BY_KEY = {technology.key: technology for technology in TECHNOLOGIES}
RATINGS = tuple(each for each in TECHNOLOGIES if isinstance(each, Rating))
SERIES_DEVICES = tuple(each for each in TECHNOLOGIES if isinstance(each, SeriesDevice))
