version: 1
title: Analysed sea surface temperature, GHRSST L4
reader: ghrsst_l4
variable: analysed_sst
