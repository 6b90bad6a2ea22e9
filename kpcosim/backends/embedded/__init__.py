"""The embedded back end: the front end flattens, CasADi sorts, and a C runtime makes the FMU."""
