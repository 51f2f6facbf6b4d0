version: 1
title: Gap-free MODIS chlorophyll-a concentration of the northern Gulf of Mexico
sources: [obpg-l2-chlorophyll]
grid:
  # Keep to one sea: beyond a barrier of land there is only the trend, whose errors multiply.
  bbox: [-95, 25, -81.6, 30.6]
  resolution: 0.04
fit:
  transform: log
