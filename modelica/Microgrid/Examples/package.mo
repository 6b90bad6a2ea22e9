within Microgrid;
package Examples "Two microgrids of four nodes"
  annotation (
    Documentation(info = "<html>
<p>Both are plants without a controller. They start at an equilibrium, and stay there while their
inputs keep their start values.</p>
</html>"),
    Icon(graphics = {
      Polygon(points = {{-45, 60}, {60, 0}, {-45, -60}, {-45, 60}}, lineColor = {0, 128, 0}, fillColor = {0, 128, 0}, fillPattern = FillPattern.Solid)}));
end Examples;
