"""Opening each kind of file as named arrays, with nothing decoded."""
