within Microgrid.Blocks;
block LinearPortHamiltonian "Linear port-Hamiltonian system with a disturbance"
  parameter Integer n(min = 1) = 1 "Number of states";
  parameter Integer m(min = 1) = 1 "Number of ports";
  parameter Real J[n, n] = zeros(n, n) "Interconnection, skew-symmetric";
  parameter Real R[n, n] = zeros(n, n) "Dissipation, symmetric and positive semidefinite";
  parameter Real H[n, n] = identity(n) "Hessian of the energy, symmetric and positive definite";
  parameter Real B[n, m] = ones(n, m) "Port matrix";
  parameter Real x_start[n] = zeros(n) "State at the start"
    annotation (Dialog(group = "Initialization"));
  Interfaces.RealInput u[m] "Port input"
    annotation (Placement(transformation(origin = {-120, 40}, extent = {{-20, -20}, {20, 20}})));
  Interfaces.RealInput d[n] "Disturbance"
    annotation (Placement(transformation(origin = {-120, -40}, extent = {{-20, -20}, {20, 20}})));
  Interfaces.RealOutput y[m] "Port output: u*y is the power supplied"
    annotation (Placement(transformation(origin = {110, 40}, extent = {{-10, -10}, {10, 10}})));
  Interfaces.RealOutput x[n](start = x_start, each fixed = true) "State"
    annotation (Placement(transformation(origin = {110, -40}, extent = {{-10, -10}, {10, 10}})));
protected
  Real effort[n] "Gradient of the energy";
equation
  effort = H*x;
  der(x) = (J - R)*effort + B*u + d;
  y = transpose(B)*effort;
  annotation (
    Documentation(info = "<html>
<p>The energy is x<sup>T</sup>H x/2. With d = 0 it rises by no more than the power
u<sup>T</sup>y that the ports supply, as long as the matrices have the properties that their
descriptions name. The block does not check those, so it can also stand for a plant that is not
passive.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-100, -100}, {100, 100}}, lineColor = {0, 0, 127}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),
      Text(extent = {{-90, -30}, {90, 30}}, textString = "(J - R) H"),
      Text(extent = {{-150, 110}, {150, 150}}, textColor = {0, 0, 255}, textString = "%name")}));
end LinearPortHamiltonian;
