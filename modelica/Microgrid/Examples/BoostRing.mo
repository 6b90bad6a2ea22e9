within Microgrid.Examples;
model BoostRing "Four boost converters on a ring, at rest at 380 V"
  extends Interfaces.PartialRing(load_power(start = {0, 0, 0, 0}));
  parameter SI.Inductance inductance[4] = fill(1.12e-3, 4) "Inductance of each converter";
  parameter SI.Capacitance capacitance[4] = fill(6.8e-3, 4) "Capacitance of each converter";
  parameter SI.Voltage source_voltage[4](each min = 0) = fill(280.0, 4) "Source voltage of each converter";
  parameter SI.Current I_start[4] = {58.221428571428575, 30.807142857142864, 17.100000000000005, 61.61428571428573}
    "Inductor currents at the start"
    annotation (Dialog(group = "Initialization"));
  parameter SI.Voltage V_start[4] = fill(380.0, 4) "Node voltages at the start"
    annotation (Dialog(group = "Initialization"));
  Interfaces.RealInput u[4](each unit = "1", each min = 0, each max = 1, each start = 1 - 280/380)
    "Duty ratio of each converter"
    annotation (Placement(transformation(origin = {-140, 0}, extent = {{-10, -10}, {10, 10}})));
  Components.BoostConverter converter1(
    L = inductance[1], C = capacitance[1], V_s = source_voltage[1],
    I_start = I_start[1], V_start = V_start[1]) "Converter of node 1"
    annotation (Placement(transformation(origin = {-70, 90}, extent = {{-10, -10}, {10, 10}})));
  Components.BoostConverter converter2(
    L = inductance[2], C = capacitance[2], V_s = source_voltage[2],
    I_start = I_start[2], V_start = V_start[2]) "Converter of node 2"
    annotation (Placement(transformation(origin = {-70, 30}, extent = {{-10, -10}, {10, 10}})));
  Components.BoostConverter converter3(
    L = inductance[3], C = capacitance[3], V_s = source_voltage[3],
    I_start = I_start[3], V_start = V_start[3]) "Converter of node 3"
    annotation (Placement(transformation(origin = {-70, -30}, extent = {{-10, -10}, {10, 10}})));
  Components.BoostConverter converter4(
    L = inductance[4], C = capacitance[4], V_s = source_voltage[4],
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
    experiment(StopTime = 5, Interval = 1e-3, Tolerance = 1e-8),
    Documentation(info = "<html>
<p>The plant of the scenario <code>boost</code>. The start values are the equilibrium at which
every node has 380 V: the lines carry nothing, and each source supplies the power of its own load.
They are plain numbers, so they do not follow a change of the other values.</p>
</html>"),
    Diagram(coordinateSystem(extent = {{-140, -140}, {140, 120}})));
end BoostRing;
