"""Redispatch after a market, hosting capacity, and congested test cases."""
