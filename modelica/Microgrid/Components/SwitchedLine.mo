within Microgrid.Components;
model SwitchedLine "Line with a breaker"
  parameter SI.Resistance R(start = 0.1) "Resistance";
  parameter SI.Inductance L(start = 1e-6) "Inductance, above zero";
  parameter SI.Time T_break = 1e-4 "Time constant with which the current dies away in an open line";
  parameter SI.Current I_start = 0 "Current at the start"
    annotation (Dialog(group = "Initialization"));
  Interfaces.Pin p "First end"
    annotation (Placement(transformation(origin = {-100, 0}, extent = {{-10, -10}, {10, 10}})));
  Interfaces.Pin n "Second end"
    annotation (Placement(transformation(origin = {100, 0}, extent = {{-10, -10}, {10, 10}})));
  Interfaces.RealInput closed(start = 1) "1 while the line is closed, 0 while it is open"
    annotation (Placement(transformation(origin = {0, -120}, extent = {{-20, -20}, {20, 20}}, rotation = 90)));
  SI.Current I(start = I_start, fixed = true) "Current from p to n";
equation
  der(I) = closed*(p.v - n.v - R*I)/L - (1 - closed)*I/T_break;
  p.i = I;
  n.i = -I;
  annotation (
    Documentation(info = "<html>
<p>While it is closed, this is <a href=\"modelica://Microgrid.Components.RLLine\">RLLine</a>. When it
opens, the breaker takes the energy of the inductance, whatever the voltages at the ends are.</p>
</html>"),
    Icon(graphics = {
      Line(points = {{-90, 0}, {90, 0}}, color = {0, 0, 255}),
      Rectangle(extent = {{-70, -20}, {-10, 20}}, lineColor = {0, 0, 255}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),
      Rectangle(extent = {{10, -20}, {70, 20}}, lineColor = {0, 0, 255}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid),
      Line(points = {{-90, 0}, {-75, 25}}, color = {255, 0, 0}),
      Line(points = {{-40, -50}, {40, -50}}, arrow = {Arrow.None, Arrow.Filled}),
      Text(extent = {{-150, 40}, {150, 80}}, textColor = {0, 0, 255}, textString = "%name")}));
end SwitchedLine;
