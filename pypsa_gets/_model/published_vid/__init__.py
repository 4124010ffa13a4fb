"""The published models of a VID: McCormick, SOS2 and the bilinear one."""
