version: 1
title: Sea surface temperature, OBPG Level-3 mapped grids
reader: obpg_l3m
variable: sst
screen:
  max_qual_sst: 1
