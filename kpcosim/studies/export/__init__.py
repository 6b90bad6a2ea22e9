"""`kpcosim export`: the controller as C or as an FMU."""
