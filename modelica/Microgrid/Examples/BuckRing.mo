within Microgrid.Examples;
model BuckRing "Four buck converters on a ring, at rest with equal currents"
  extends Interfaces.PartialRing(
    load_power(start = {1000, 2500, 1500, 5000}),
    I_line_start = {-12.378175038350035, -4.199589537151951, 16.71438411717574, 4.344983330532652});
  parameter SI.Inductance inductance[4] = {1.8e-3, 2.0e-3, 3.0e-3, 2.2e-3} "Inductance of each converter";
  parameter SI.Capacitance capacitance[4] = {2.2e-3, 1.9e-3, 2.5e-3, 1.7e-3} "Capacitance of each converter";
  parameter SI.Resistance resistance[4] = {0.2, 0.3, 0.5, 0.1} "Filter resistance of each converter";
  parameter SI.Current I_start[4] = fill(37.467658406122396, 4) "Inductor currents at the start"
    annotation (Dialog(group = "Initialization"));
  parameter SI.Voltage V_start[4] = {379.5794437544013, 380.4459160070858, 380.6558954839434, 379.31874475456937}
    "Node voltages at the start"
    annotation (Dialog(group = "Initialization"));
  Interfaces.RealInput u[4](each unit = "V",
    start = {387.0729754356258, 391.68621352892256, 399.3897246870046, 383.0655105951816})
    "Mean switched voltage of each converter"
    annotation (Placement(transformation(origin = {-140, 0}, extent = {{-10, -10}, {10, 10}})));
  Components.BuckConverter converter1(
    L = inductance[1], C = capacitance[1], R = resistance[1],
    I_start = I_start[1], V_start = V_start[1]) "Converter of node 1"
    annotation (Placement(transformation(origin = {-70, 90}, extent = {{-10, -10}, {10, 10}})));
  Components.BuckConverter converter2(
    L = inductance[2], C = capacitance[2], R = resistance[2],
    I_start = I_start[2], V_start = V_start[2]) "Converter of node 2"
    annotation (Placement(transformation(origin = {-70, 30}, extent = {{-10, -10}, {10, 10}})));
  Components.BuckConverter converter3(
    L = inductance[3], C = capacitance[3], R = resistance[3],
    I_start = I_start[3], V_start = V_start[3]) "Converter of node 3"
    annotation (Placement(transformation(origin = {-70, -30}, extent = {{-10, -10}, {10, 10}})));
  Components.BuckConverter converter4(
    L = inductance[4], C = capacitance[4], R = resistance[4],
    I_start = I_start[4], V_start = V_start[4]) "Converter of node 4"
    annotation (Placement(transformation(origin = {-70, -90}, extent = {{-10, -10}, {10, 10}})));
equation
  I = {converter1.I, converter2.I, converter3.I, converter4.I};
  V = {converter1.V, converter2.V, converter3.V, converter4.V};
  connect(u[1], converter1.u)
    annotation (Line(points = {{-140, 0}, {-110, 0}, {-110, 90}, {-82, 90}}, color = {0, 0, 127}));
  connect(converter1.p, load1.p)
    annotation (Line(points = {{-60, 90}, {40, 90}}, color = {0, 0, 255}));
  connect(u[2], converter2.u)
    annotation (Line(points = {{-140, 0}, {-110, 0}, {-110, 30}, {-82, 30}}, color = {0, 0, 127}));
  connect(converter2.p, load2.p)
    annotation (Line(points = {{-60, 30}, {40, 30}}, color = {0, 0, 255}));
  connect(u[3], converter3.u)
    annotation (Line(points = {{-140, 0}, {-110, 0}, {-110, -30}, {-82, -30}}, color = {0, 0, 127}));
  connect(converter3.p, load3.p)
    annotation (Line(points = {{-60, -30}, {40, -30}}, color = {0, 0, 255}));
  connect(u[4], converter4.u)
    annotation (Line(points = {{-140, 0}, {-110, 0}, {-110, -90}, {-82, -90}}, color = {0, 0, 127}));
  connect(converter4.p, load4.p)
    annotation (Line(points = {{-60, -90}, {40, -90}}, color = {0, 0, 255}));
  annotation (
    experiment(StopTime = 8, Interval = 1e-3, Tolerance = 1e-8),
    Documentation(info = "<html>
<p>The plant of the scenario <code>buck</code>. The start values are the equilibrium at which all
converters carry the same current and the mean voltage is 380 V. They are plain numbers, so they do
not follow a change of the other values.</p>
</html>"),
    Diagram(coordinateSystem(extent = {{-140, -140}, {140, 120}})));
end BuckRing;
