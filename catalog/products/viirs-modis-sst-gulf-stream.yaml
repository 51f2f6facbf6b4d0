version: 1
title: Gap-free VIIRS and MODIS sea surface temperature of the Gulf Stream
sources: [viirs-l2p-sst, modis-l2p-sst]
reference: viirs-l2p-sst
grid:
  bbox: [-77, 33, -65, 42]
  resolution: 0.02
window: {before: 3, after: 1}
