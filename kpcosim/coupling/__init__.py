"""A plant made of several FMUs, which the rest of the program sees as one."""
