"""The grid, and one subpackage per power-system problem. Internal."""
