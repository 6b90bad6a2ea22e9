within Microgrid.Interfaces;
partial model PartialConverter "Inductor, output capacitor and pin of a DC-DC converter"
  parameter SI.Inductance L(start = 1e-3) "Inductance, above zero";
  parameter SI.Capacitance C(start = 1e-3) "Output capacitance, above zero";
  parameter SI.Current I_start = 0 "Inductor current at the start"
    annotation (Dialog(group = "Initialization"));
  parameter SI.Voltage V_start = 0 "Output voltage at the start"
    annotation (Dialog(group = "Initialization"));
  Pin p "Output"
    annotation (Placement(transformation(origin = {100, 0}, extent = {{-10, -10}, {10, 10}})));
  SI.Current I(start = I_start, fixed = true) "Inductor current";
  SI.Voltage V(start = V_start, fixed = true) "Output voltage";
equation
  p.v = V;
  annotation (
    Documentation(info = "<html>
<p>A converter extends this with one equation for its inductor and one for its capacitor. The
capacitor sets the voltage of the pin, so two converters need a line between them.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-100, -100}, {100, 100}}, lineColor = {0, 0, 255}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),
      Line(points = {{-100, -100}, {100, 100}}, color = {0, 0, 255}),
      Text(extent = {{-150, 110}, {150, 150}}, textColor = {0, 0, 255}, textString = "%name")}));
end PartialConverter;
