"""Replay a commitment in five-minute slots: the operator dispatches, then aggregations do."""
