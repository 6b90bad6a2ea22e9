within;
package Microgrid "Averaged models of DC microgrids, for the study of sampled control"
  annotation (
    version = "1.0.0",
    Documentation(info = "<html>
<p>Converters, loads and lines from which a DC microgrid of any graph is wired, and a linear
port-Hamiltonian plant. Start with <a href=\"modelica://Microgrid.Examples.BoostRing\">BoostRing</a>
or <a href=\"modelica://Microgrid.Examples.BuckRing\">BuckRing</a>.</p>
<p>The return conductor is ideal and at zero potential, so a converter or a load has one pin and a
circuit needs no ground. The models hold no controller: control and load signals are inputs, to be
driven from outside an FMU.</p>
<p>The library needs no other. Its pins and signals connect to those of the Modelica Standard
Library.</p>
</html>"),
    Icon(graphics = {
      Rectangle(extent = {{-60, -60}, {60, 60}}, lineColor = {0, 0, 255}),
      Ellipse(extent = {{-80, 40}, {-40, 80}}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid),
      Ellipse(extent = {{40, 40}, {80, 80}}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid),
      Ellipse(extent = {{40, -80}, {80, -40}}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid),
      Ellipse(extent = {{-80, -80}, {-40, -40}}, fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid)}));
end Microgrid;
