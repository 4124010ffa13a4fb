"""Topologies over time: a table of costs by topology and hour, and the schedules that it gives."""
