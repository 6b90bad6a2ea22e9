within Microgrid.Components;
model RLLine "Line with resistance and inductance in series"
  parameter SI.Resistance R(start = 0.1) "Resistance";
  parameter SI.Inductance L(start = 1e-6) "Inductance, above zero";
  parameter SI.Current I_start = 0 "Current at the start"
    annotation (Dialog(group = "Initialization"));
  Interfaces.Pin p "First end"
    annotation (Placement(transformation(origin = {-100, 0}, extent = {{-10, -10}, {10, 10}})));
  Interfaces.Pin n "Second end"
    annotation (Placement(transformation(origin = {100, 0}, extent = {{-10, -10}, {10, 10}})));
  SI.Current I(start = I_start, fixed = true) "Current from p to n";
equation
  L*der(I) = p.v - n.v - R*I;
  p.i = I;
  n.i = -I;
  annotation (
    Documentation(info = "<html>
<p>R and L are those of the whole loop, out and back. The line has no capacitance of its own: lump
that into the converters at its ends. The arrow shows the positive direction of I.</p>
</html>"),
    Icon(graphics = {
      Line(points = {{-90, 0}, {90, 0}}, color = {0, 0, 255}),
      Rectangle(extent = {{-70, -20}, {-10, 20}}, lineColor = {0, 0, 255}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),
      Rectangle(extent = {{10, -20}, {70, 20}}, lineColor = {0, 0, 255}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid),
      Line(points = {{-40, -50}, {40, -50}}, arrow = {Arrow.None, Arrow.Filled}),
      Text(extent = {{-150, 40}, {150, 80}}, textColor = {0, 0, 255}, textString = "%name")}));
end RLLine;
