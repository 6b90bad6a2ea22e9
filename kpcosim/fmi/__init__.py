"""Any FMU as a plant: FMI 2 and 3, co-simulation and model exchange."""
