"""The published VID methods: McCormick, iterative McCormick, SOS2 and the bilinear model."""
