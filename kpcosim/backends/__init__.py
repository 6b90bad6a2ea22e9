"""From Modelica to an FMU, by the embedded compiler or by OpenModelica."""
