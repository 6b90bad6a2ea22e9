within Microgrid.Components;
model BoostConverter "Averaged boost converter with its voltage source"
  extends Interfaces.PartialConverter;
  parameter SI.Voltage V_s(min = 0, start = 1) "Source voltage";
  parameter SI.Resistance R = 0 "Series resistance of the inductor";
  Interfaces.RealInput u(unit = "1", min = 0, max = 1) "Duty ratio of the low-side switch"
    annotation (Placement(transformation(origin = {-120, 0}, extent = {{-20, -20}, {20, 20}})));
equation
  L*der(I) = V_s - R*I - (1 - u)*V;
  C*der(V) = (1 - u)*I + p.i;
  annotation (
    Documentation(info = "<html>
<p>A synchronous converter, averaged over a switching period. The current may reverse, so
there is no discontinuous conduction. At rest, V = (V_s - R I)/(1 - u).</p>
<p>With u switching between exactly 0 and 1, the same equations are the switched circuit.</p>
</html>"),
    Icon(graphics = {
      Text(extent = {{-90, 40}, {30, 90}}, textString = "boost"),
      Line(points = {{10, -80}, {45, -80}, {45, -30}, {80, -30}}, color = {0, 0, 255})}));
end BoostConverter;
