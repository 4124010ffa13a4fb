"""The exact AC optimal power flow under a given topology, with its outages."""
