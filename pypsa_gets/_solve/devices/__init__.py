"""The settings of VIDs, whose choice is no linear program."""
