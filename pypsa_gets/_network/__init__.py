"""All that knows a PyPSA network: declarations, ratings, its model, results and the calls."""
