version: 1
title: Gap-free VIIRS night-time land surface temperature
sources: [viirs-lst-night]
# With no `grid`, the product is on the tiles' own sinusoidal cells.
search:
  tiles: [h08v05] # The south-western United States. --input takes any tile.
window: {before: 3, after: 1}
schedule:
  latency_hours: 48
  revisit_days: 5
