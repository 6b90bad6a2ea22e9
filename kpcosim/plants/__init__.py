"""The nominal plants, written apart from the Modelica: parameters, equations and equilibria."""
