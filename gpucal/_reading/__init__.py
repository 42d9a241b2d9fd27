"""Column names, markers, clocks and cuts, for a table of any format."""
