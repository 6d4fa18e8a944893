"""A report as one HTML file: blocks of text, tables and charts, from result files alone."""
