"""Scenario decomposition for power systems under uncertainty."""
