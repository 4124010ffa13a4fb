"""A network's snapshots as AC circuits, and their power flow."""
