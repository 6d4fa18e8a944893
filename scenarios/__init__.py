"""Scenario generators and their HDF5 shards. Internal."""
