"""The five-minute slot."""

PER_HOUR = 12
SECONDS = 300
