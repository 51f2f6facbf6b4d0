version: 1
title: Sea surface temperature, OBPG Level-2 swaths
reader: obpg_l2
variable: sst
screen:
  max_qual_sst: 1
