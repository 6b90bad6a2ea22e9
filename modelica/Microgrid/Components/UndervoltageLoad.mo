within Microgrid.Components;
model UndervoltageLoad "ZIP load that becomes a resistor at a low voltage"
  parameter SI.Voltage V_min(start = 1) "Voltage below which the load is a resistor, above zero";
  Interfaces.Pin p "Supply"
    annotation (Placement(transformation(origin = {-100, 0}, extent = {{-10, -10}, {10, 10}})));
  Interfaces.RealInput G(unit = "S") "Conductance"
    annotation (Placement(transformation(origin = {120, 60}, extent = {{-20, -20}, {20, 20}}, rotation = 180)));
  Interfaces.RealInput I(unit = "A") "Current drawn above V_min"
    annotation (Placement(transformation(origin = {120, 0}, extent = {{-20, -20}, {20, 20}}, rotation = 180)));
  Interfaces.RealInput P(unit = "W") "Power drawn above V_min"
    annotation (Placement(transformation(origin = {120, -60}, extent = {{-20, -20}, {20, 20}}, rotation = 180)));
equation
  p.i = G*p.v + (I + P/max(p.v, V_min))*p.v/max(p.v, V_min);
  annotation (
    Documentation(info = "<html>
<p>Above V_min it draws G v + I + P/v, as <a href=\"modelica://Microgrid.Components.ZIPLoad\">ZIPLoad</a>
does. Below, it is the resistor that draws the same current at V_min. So a grid can start from zero
volts, and an island that has lost its supply comes to rest there.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-100, -100}, {100, 100}}, lineColor = {0, 0, 255}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),
      Text(extent = {{40, 35}, {90, 85}}, textString = "Z"),
      Text(extent = {{40, -25}, {90, 25}}, textString = "I"),
      Text(extent = {{40, -85}, {90, -35}}, textString = "P"),
      Line(points = {{-90, 0}, {-30, 0}, {-30, -40}}, color = {0, 0, 255}),
      Line(points = {{-90, 40}, {-60, 80}, {-45, 60}, {-10, 50}}, color = {255, 0, 0}),
      Polygon(points = {{-50, -40}, {-10, -40}, {-30, -80}, {-50, -40}}, lineColor = {0, 0, 255}),
      Text(extent = {{-150, 110}, {150, 150}}, textColor = {0, 0, 255}, textString = "%name")}));
end UndervoltageLoad;
