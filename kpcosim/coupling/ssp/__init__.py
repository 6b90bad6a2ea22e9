"""SSP, the Modelica Association's standard for a system of FMUs: versions 1.0 and 2.0."""
