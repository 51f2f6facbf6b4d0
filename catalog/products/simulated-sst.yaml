version: 1
title: SIMULATED sea surface temperature
sources:
  - accepts: ["*SIMULATED*"]
grid:
  bbox: [-63.8, 37.1, -60.2, 39.9]
  resolution: 0.02
  mask: none
attributes:
  comment: Made by `spatial-core demo` from simulated granules. Nothing in it was observed.
fit:
  effort: quick
