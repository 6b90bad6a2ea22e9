within Microgrid.Components;
model SwitchedBuckConverter "Averaged buck converter that can be stopped"
  extends Interfaces.PartialSwitchedConverter;
  parameter Boolean limited = true "False for a source of any voltage, so that V_s is not used"
    annotation (Evaluate = true);
  Interfaces.RealInput u(unit = "V") "Mean voltage that is asked of the switching node"
    annotation (Placement(transformation(origin = {-120, 0}, extent = {{-20, -20}, {20, 20}})));
equation
  v_coil = (if limited then min(max(u, 0), V_s) else u) - V;
  C*der(V) = I + p.i;
  annotation (
    Documentation(info = "<html>
<p>While it runs, this is <a href=\"modelica://Microgrid.Components.BuckConverter\">BuckConverter</a>,
except that the switching node stays between 0 and the source voltage. A source that moves changes
nothing until it falls below u, as with a modulator that divides by the measured source voltage.</p>
</html>"),
    Icon(graphics = {
      Text(extent = {{-90, 40}, {30, 90}}, textString = "buck"),
      Line(points = {{10, -30}, {45, -30}, {45, -80}, {80, -80}}, color = {0, 0, 255})}));
end SwitchedBuckConverter;
