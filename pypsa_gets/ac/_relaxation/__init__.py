"""The SOC and SDP relaxations, which bound the AC cost."""
