version: 1
title: Gap-free MODIS sea surface temperature
sources: [modis-l2p-sst]
grid:
  # With no bbox this is for --input, and its cells cover each day's data.
  resolution: 0.02
