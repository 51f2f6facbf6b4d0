version: 1
title: VIIRS sea surface temperature, GHRSST L2P swaths
accepts: ["VIIRS*"]
variable: sea_surface_temperature
screen:
  min_quality_level: 5
  subtract_bias: true
