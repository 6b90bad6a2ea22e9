within Microgrid;
package Blocks "Plants with signals for ports"
  annotation (
    Documentation(info = "<html>
<p>Plants that are given by their matrices and not as circuits.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-60, -40}, {60, 40}}, lineColor = {0, 0, 127})}));
end Blocks;
