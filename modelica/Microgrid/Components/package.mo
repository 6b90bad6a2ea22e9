within Microgrid;
package Components "Converters, loads and lines"
  annotation (
    Documentation(info = "<html>
<p>A node of a grid is one converter or one bus, and one load on the same pin. Lines join the nodes.
The switched parts have a breaker.</p>
</html>"),
    Icon(graphics = {
      Line(points = {{-90, 0}, {90, 0}}, color = {0, 0, 255}),
      Rectangle(extent = {{-50, -25}, {50, 25}}, lineColor = {0, 0, 255}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid)}));
end Components;
