"""Solution methods for stochastic programs. They know nothing of power systems. Internal."""
