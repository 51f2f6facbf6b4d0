version: 1
title: Gap-free VIIRS daytime land surface temperature
sources: [viirs-lst-day]
# With no `grid`, the product is on the tiles' own sinusoidal cells.
