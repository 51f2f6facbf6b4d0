"""The daily mean and range from stations' minima and maxima."""
