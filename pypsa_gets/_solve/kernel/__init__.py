"""The compiled dispatch of one hour under any topology, which every search and study runs on."""
