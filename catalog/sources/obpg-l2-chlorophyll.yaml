version: 1
title: Chlorophyll concentration, OBPG Level-2 swaths
reader: obpg_l2
variable: chlor_a
