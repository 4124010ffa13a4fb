"""The grid: its stored tables, its arrays, its actions and outages, and its power flow."""
