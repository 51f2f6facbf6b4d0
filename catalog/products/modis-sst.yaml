version: 1
title: Gap-free MODIS sea surface temperature
sources: [modis-l2p-sst]
grid:
  # Add a bbox to give every day the same cells; without one they cover that day's data.
  resolution: 0.02
