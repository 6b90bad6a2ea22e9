within Microgrid.Components;
model SwitchedBoostConverter "Averaged boost converter that can be stopped"
  extends Interfaces.PartialSwitchedConverter;
  Interfaces.RealInput u(unit = "1", min = 0, max = 1) "Duty ratio of the low-side switch"
    annotation (Placement(transformation(origin = {-120, 0}, extent = {{-20, -20}, {20, 20}})));
equation
  v_coil = V_s - (1 - u)*V;
  C*der(V) = (1 - u)*I + p.i;
  annotation (
    Documentation(info = "<html>
<p>While it runs, this is <a href=\"modelica://Microgrid.Components.BoostConverter\">BoostConverter</a>
with its source voltage as an input. A stop cuts it off from the source, so no diode conducts.</p>
</html>"),
    Icon(graphics = {
      Text(extent = {{-90, 40}, {30, 90}}, textString = "boost"),
      Line(points = {{10, -80}, {45, -80}, {45, -30}, {80, -30}}, color = {0, 0, 255})}));
end SwitchedBoostConverter;
