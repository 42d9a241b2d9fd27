"""One file for each format, in and out. Nothing here knows what a column means."""
