version: 1
title: Gap-free MODIS chlorophyll-a concentration
sources: [obpg-l2-chlorophyll]
grid:
  # With no bbox this is for --input, and its cells cover each day's data.
  resolution: 0.04
fit:
  transform: log
