within Microgrid.Components;
model BuckConverter "Averaged buck converter with its output filter"
  extends Interfaces.PartialConverter;
  parameter SI.Resistance R = 0 "Series resistance of the filter";
  Interfaces.RealInput u(unit = "V") "Mean voltage of the switching node"
    annotation (Placement(transformation(origin = {-120, 0}, extent = {{-20, -20}, {20, 20}})));
equation
  L*der(I) = u - R*I - V;
  C*der(V) = I + p.i;
  annotation (
    Documentation(info = "<html>
<p>A synchronous converter, averaged over a switching period. The input is the duty ratio times
the supply voltage, in volts, and the model does not limit it. At rest, V = u - R I.</p>
</html>"),
    Icon(graphics = {
      Text(extent = {{-90, 40}, {30, 90}}, textString = "buck"),
      Line(points = {{10, -30}, {45, -30}, {45, -80}, {80, -80}}, color = {0, 0, 255})}));
end BuckConverter;
