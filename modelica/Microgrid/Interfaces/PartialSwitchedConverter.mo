within Microgrid.Interfaces;
partial model PartialSwitchedConverter "DC-DC converter that can be stopped, on a source that can move"
  extends PartialConverter;
  parameter SI.Resistance R = 0 "Series resistance of the inductor";
  parameter SI.Time T_break = 1e-4 "Time constant with which the current dies away after a stop";
  RealInput V_s(unit = "V") "Source voltage"
    annotation (Placement(transformation(origin = {-120, 60}, extent = {{-20, -20}, {20, 20}})));
  RealInput on(start = 1) "1 while the converter runs, 0 while it is stopped"
    annotation (Placement(transformation(origin = {-120, -60}, extent = {{-20, -20}, {20, 20}})));
  SI.Voltage v_coil "Voltage across the inductor and its resistance, while the converter runs";
equation
  der(I) = on*(v_coil - R*I)/L - (1 - on)*I/T_break;
  annotation (
    Documentation(info = "<html>
<p>A converter extends this with one equation for v_coil and one for its capacitor. The capacitor
stays on the pin while the converter is stopped.</p>
</html>"),
    Icon(graphics = {
      Line(points = {{-90, -60}, {-70, -60}, {-45, -45}}, color = {255, 0, 0})}));
end PartialSwitchedConverter;
