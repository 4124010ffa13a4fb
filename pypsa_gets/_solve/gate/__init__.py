"""The independent check through which every DC answer leaves."""
