"""Self-contained HTML reports."""

from gpucal._caches import cache_outside_home

cache_outside_home("MPLCONFIGDIR", "matplotlib")
