"""Self-contained HTML reports."""

from gpucal._base.caches import cache_outside_home

cache_outside_home("MPLCONFIGDIR", "matplotlib")
