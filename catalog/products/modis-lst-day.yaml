version: 1
title: Gap-free MODIS daytime land surface temperature
sources: [modis-lst-day]
# With no `grid`, the product is on the tiles' own sinusoidal cells.
