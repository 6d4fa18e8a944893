"""Read a study file, run it and write its result files. Internal."""
