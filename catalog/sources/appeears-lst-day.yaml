version: 1
title: MODIS daytime land surface temperature, AppEEARS subsets
reader: appeears
accepts: ["M?D11A?"]
variable: LST_Day_1km
screen:
  max_mandatory_qa: 1
  max_lst_error_kelvin: 2
