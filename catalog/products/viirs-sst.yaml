version: 1
title: Gap-free VIIRS sea surface temperature
sources: [viirs-l2p-sst]
grid:
  # Add a bbox to give every day the same cells; without one they cover that day's data.
  resolution: 0.02
