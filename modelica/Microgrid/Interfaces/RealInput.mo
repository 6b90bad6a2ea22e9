within Microgrid.Interfaces;
connector RealInput = input Real "Input signal"
  annotation (
    Documentation(info = "<html>
<p>Connects to the real signals of <code>Modelica.Blocks</code>.</p>
</html>"),
    Icon(graphics = {
      Polygon(points = {{-100, 100}, {100, 0}, {-100, -100}, {-100, 100}}, lineColor = {0, 0, 127}, fillColor = {0, 0, 127}, fillPattern = FillPattern.Solid)}),
    Diagram(graphics = {
      Polygon(points = {{-50, 50}, {50, 0}, {-50, -50}, {-50, 50}}, lineColor = {0, 0, 127}, fillColor = {0, 0, 127}, fillPattern = FillPattern.Solid),
      Text(extent = {{-300, 60}, {300, 120}}, textColor = {0, 0, 127}, textString = "%name")}));
