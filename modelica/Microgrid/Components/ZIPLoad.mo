within Microgrid.Components;
model ZIPLoad "Conductance, current and power load in parallel"
  constant SI.Voltage V_collapse = 0.01 "Voltage below which no power load can be served";
  Interfaces.Pin p "Supply"
    annotation (Placement(transformation(origin = {-100, 0}, extent = {{-10, -10}, {10, 10}})));
  Interfaces.RealInput G(unit = "S") "Conductance"
    annotation (Placement(transformation(origin = {120, 60}, extent = {{-20, -20}, {20, 20}}, rotation = 180)));
  Interfaces.RealInput I(unit = "A") "Current drawn at any voltage"
    annotation (Placement(transformation(origin = {120, 0}, extent = {{-20, -20}, {20, 20}}, rotation = 180)));
  Interfaces.RealInput P(unit = "W") "Power drawn at any voltage"
    annotation (Placement(transformation(origin = {120, -60}, extent = {{-20, -20}, {20, 20}}, rotation = 180)));
equation
  // The floor matters only while P = 0, where it keeps 0/0 out of a start from zero volts.
  p.i = G*p.v + I + P/max(p.v, V_collapse);
  assert(noEvent(p.v > V_collapse or abs(P) <= 0),
    "The voltage at a power load has collapsed to 10 mV or less. Lower the power, or keep it at zero until the voltage is up.");
  annotation (
    Documentation(info = "<html>
<p>Draws G v + I + P/v. Negative values feed the grid. The load damps the grid while
G - P/v<sup>2</sup> &gt; 0.</p>
<p>P/v grows without bound as the voltage collapses, so the simulation stops when v falls to
V_collapse under a power other than zero. With P = 0 the load works at any voltage, zero and
negative ones included.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-100, -100}, {100, 100}}, lineColor = {0, 0, 255}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),
      Text(extent = {{40, 35}, {90, 85}}, textString = "Z"),
      Text(extent = {{40, -25}, {90, 25}}, textString = "I"),
      Text(extent = {{40, -85}, {90, -35}}, textString = "P"),
      Line(points = {{-90, 0}, {-30, 0}, {-30, -40}}, color = {0, 0, 255}),
      Polygon(points = {{-50, -40}, {-10, -40}, {-30, -80}, {-50, -40}}, lineColor = {0, 0, 255}),
      Text(extent = {{-150, 110}, {150, 150}}, textColor = {0, 0, 255}, textString = "%name")}));
end ZIPLoad;
