version: 1
title: Gap-free MODIS daytime land surface temperature of the contiguous United States
# The map stands for Terra if the first window has it. Aqua passes three hours later, with an offset.
sources: [modis-lst-day]
search:
  tiles: [
    h08v04, h09v04, h10v04, h11v04, h12v04, h13v04,
    h08v05, h09v05, h10v05, h11v05, h12v05,
    h08v06, h09v06, h10v06,
  ]
# The product is on the tiles' own sinusoidal cells, 26 million of them, which are fitted in panels.
window: {before: 3, after: 1}
schedule:
  latency_hours: 48
  revisit_days: 5
