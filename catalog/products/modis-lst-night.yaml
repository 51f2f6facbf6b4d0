version: 1
title: Gap-free MODIS night-time land surface temperature
sources: [modis-lst-night]
# With no `grid`, the product is on the tiles' own sinusoidal cells.
