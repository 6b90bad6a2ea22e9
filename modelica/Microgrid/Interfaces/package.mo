within Microgrid;
package Interfaces "Connectors, and what several models share"
  annotation (
    Documentation(info = "<html>
<p>The connectors have the same variables as their namesakes in the Modelica Standard Library.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-50, -50}, {50, 50}}, lineColor = {0, 0, 255}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid)}));
end Interfaces;
