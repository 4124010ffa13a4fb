"""The plots, whose public names are in `pypsa_gets.plot`."""
