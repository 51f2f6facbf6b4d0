version: 1
title: MODIS land surface temperature, 1 km swaths
reader: mod11_l2
accepts: [MOD11_L2, MYD11_L2]
variable: LST
screen:
  max_mandatory_qa: 1
  max_lst_error_kelvin: 2
