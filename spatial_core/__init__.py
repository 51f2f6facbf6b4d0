"""Gap-free daily maps with uncertainty from cloudy satellite granules."""
