"""Day-ahead unit commitment with chance-constrained line limits."""
