"""Benders decomposition for chance-constrained programs with a binary plan."""
