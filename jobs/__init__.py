"""Start work on ranks. Internal."""
