version: 1
title: Gap-free VIIRS night-time land surface temperature
sources: [viirs-lst-night]
# With no `grid`, the product is on the tiles' own sinusoidal cells.
