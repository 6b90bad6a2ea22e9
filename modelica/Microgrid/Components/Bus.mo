within Microgrid.Components;
model Bus "Node with a capacitance and no converter"
  parameter SI.Capacitance C(start = 1e-3) "Capacitance, above zero";
  parameter SI.Voltage V_start = 0 "Voltage at the start"
    annotation (Dialog(group = "Initialization"));
  Interfaces.Pin p "Bus bar"
    annotation (Placement(transformation(origin = {0, 0}, extent = {{-10, -10}, {10, 10}})));
  SI.Voltage V(start = V_start, fixed = true) "Voltage";
equation
  p.v = V;
  C*der(V) = p.i;
  annotation (
    Documentation(info = "<html>
<p>C is that of the cables and of the loads' input filters. It sets the voltage of the pin, so a bus
needs a line between it and a converter or another bus.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-6, -100}, {6, 100}}, lineColor = {0, 0, 255}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid),
      Text(extent = {{-150, 110}, {150, 150}}, textColor = {0, 0, 255}, textString = "%name")}));
end Bus;
