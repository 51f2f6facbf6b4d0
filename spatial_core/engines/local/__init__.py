"""Local Matérn models whose parameters are smoothed across regions."""
