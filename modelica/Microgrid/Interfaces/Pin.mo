within Microgrid.Interfaces;
connector Pin "Electrical pin"
  SI.Voltage v "Potential above the return conductor";
  flow SI.Current i "Current into the pin";
  annotation (
    Documentation(info = "<html>
<p>Connects to any pin of <code>Modelica.Electrical.Analog</code>, whose ground is the return
conductor of this library.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-100, -100}, {100, 100}}, lineColor = {0, 0, 255}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid)}),
    Diagram(graphics = {
      Rectangle(extent = {{-40, -40}, {40, 40}}, lineColor = {0, 0, 255}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid),
      Text(extent = {{-160, 50}, {160, 110}}, textColor = {0, 0, 255}, textString = "%name")}));
end Pin;
