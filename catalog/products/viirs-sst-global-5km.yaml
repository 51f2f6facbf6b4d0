version: 1
title: Gap-free global VIIRS sea surface temperature at 0.05°
# The map is of the night. Daytime passes inform it, each with its own offset.
sources:
  - use: viirs-l2p-sst
    # One satellite sees the whole Earth twice a day, and each adds 144 granules to download.
    cmr: {short_name: VIIRS_N20-STAR-L2P-v2.80, start: 2018-01-01}
# 26 million cells, which are fitted in panels: give it a cluster with --scheduler.
grid:
  bbox: [-180, -90, 180, 90]
  resolution: 0.05
window: {before: 3, after: 1}
