"""Weather files."""

from pypsa_gets._io.weather.read import read_weather

__all__ = ["read_weather"]
