"""Replayed plans side by side, as in Tables II and III of Wang et al."""
