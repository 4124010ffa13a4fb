"""PyPSA's own files: netCDF, and folders of CSV tables."""

from pypsa_gets._io.pypsa_files.read import read_pypsa

__all__ = ["read_pypsa"]
