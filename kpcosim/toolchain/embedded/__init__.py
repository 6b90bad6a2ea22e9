"""The embedded back end: Rumoca flattens, CasADi sorts, and a small C runtime makes the FMU."""
