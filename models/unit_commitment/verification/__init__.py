"""Check and price a given commitment. Nothing here uses the rows that plans are found by."""
