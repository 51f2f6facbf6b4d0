"""The shipped recipes (`products/`) and the sources that they read (`sources/`). Data only."""
