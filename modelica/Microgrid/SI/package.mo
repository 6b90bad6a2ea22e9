within Microgrid;
package SI "The physical types that the library uses"
  annotation (
    Documentation(info = "<html>
<p>Quantities and units are those of the Modelica Standard Library.</p>
</html>"),
    Icon(graphics = {
      Text(extent = {{-80, -60}, {80, 60}}, textString = "SI")}));
end SI;
