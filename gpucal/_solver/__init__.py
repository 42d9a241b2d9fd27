"""The numerics. Nothing here knows of files, the command line or plots."""
