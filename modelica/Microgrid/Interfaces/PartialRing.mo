within Microgrid.Interfaces;
partial model PartialRing "Four loads on a ring of lines, without the converters"
  parameter SI.Resistance line_resistance[4] = {0.07, 0.05, 0.08, 0.06} "Resistance of each line";
  parameter SI.Inductance line_inductance[4] = {2.1e-6, 2.3e-6, 2.0e-6, 1.8e-6} "Inductance of each line";
  parameter SI.Current I_line_start[4] = {0, 0, 0, 0} "Line currents at the start"
    annotation (Dialog(group = "Initialization"));
  RealInput load_conductance[4](each unit = "S", start = {0.08, 0.04, 0.02, 0.08}) "Conductance of each load"
    annotation (Placement(transformation(origin = {140, 60}, extent = {{-10, -10}, {10, 10}}, rotation = 180)));
  RealInput load_current[4](each unit = "A", start = {12.5, 7.5, 5.0, 15.0}) "Constant current of each load"
    annotation (Placement(transformation(origin = {140, 0}, extent = {{-10, -10}, {10, 10}}, rotation = 180)));
  RealInput load_power[4](each unit = "W") "Constant power of each load"
    annotation (Placement(transformation(origin = {140, -60}, extent = {{-10, -10}, {10, 10}}, rotation = 180)));
  RealOutput I[4](each unit = "A") "Inductor current of each converter"
    annotation (Placement(transformation(origin = {-60, -140}, extent = {{-10, -10}, {10, 10}}, rotation = 270)));
  RealOutput V[4](each unit = "V") "Voltage of each node"
    annotation (Placement(transformation(origin = {0, -140}, extent = {{-10, -10}, {10, 10}}, rotation = 270)));
  RealOutput I_line[4](each unit = "A") "Current of each line, from its first node to its second"
    annotation (Placement(transformation(origin = {60, -140}, extent = {{-10, -10}, {10, 10}}, rotation = 270)));
  Components.ZIPLoad load1 "Load of node 1"
    annotation (Placement(transformation(origin = {50, 90}, extent = {{-10, -10}, {10, 10}})));
  Components.ZIPLoad load2 "Load of node 2"
    annotation (Placement(transformation(origin = {50, 30}, extent = {{-10, -10}, {10, 10}})));
  Components.ZIPLoad load3 "Load of node 3"
    annotation (Placement(transformation(origin = {50, -30}, extent = {{-10, -10}, {10, 10}})));
  Components.ZIPLoad load4 "Load of node 4"
    annotation (Placement(transformation(origin = {50, -90}, extent = {{-10, -10}, {10, 10}})));
  Components.RLLine line1(R = line_resistance[1], L = line_inductance[1], I_start = I_line_start[1])
    "From node 1 to node 2"
    annotation (Placement(transformation(origin = {-20, 60}, extent = {{-10, -10}, {10, 10}}, rotation = 270)));
  Components.RLLine line2(R = line_resistance[2], L = line_inductance[2], I_start = I_line_start[2])
    "From node 2 to node 3"
    annotation (Placement(transformation(origin = {-20, 0}, extent = {{-10, -10}, {10, 10}}, rotation = 270)));
  Components.RLLine line3(R = line_resistance[3], L = line_inductance[3], I_start = I_line_start[3])
    "From node 3 to node 4"
    annotation (Placement(transformation(origin = {-20, -60}, extent = {{-10, -10}, {10, 10}}, rotation = 270)));
  Components.RLLine line4(R = line_resistance[4], L = line_inductance[4], I_start = I_line_start[4])
    "From node 1 to node 4"
    annotation (Placement(transformation(origin = {10, 0}, extent = {{-10, -10}, {10, 10}}, rotation = 270)));
equation
  I_line = {line1.I, line2.I, line3.I, line4.I};
  connect(line1.p, load1.p)
    annotation (Line(points = {{-20, 70}, {-20, 90}, {40, 90}}, color = {0, 0, 255}));
  connect(line1.n, load2.p)
    annotation (Line(points = {{-20, 50}, {-20, 30}, {40, 30}}, color = {0, 0, 255}));
  connect(line2.p, load2.p)
    annotation (Line(points = {{-20, 10}, {-20, 30}, {40, 30}}, color = {0, 0, 255}));
  connect(line2.n, load3.p)
    annotation (Line(points = {{-20, -10}, {-20, -30}, {40, -30}}, color = {0, 0, 255}));
  connect(line3.p, load3.p)
    annotation (Line(points = {{-20, -50}, {-20, -30}, {40, -30}}, color = {0, 0, 255}));
  connect(line3.n, load4.p)
    annotation (Line(points = {{-20, -70}, {-20, -90}, {40, -90}}, color = {0, 0, 255}));
  connect(line4.p, load1.p)
    annotation (Line(points = {{10, 10}, {10, 90}, {40, 90}}, color = {0, 0, 255}));
  connect(line4.n, load4.p)
    annotation (Line(points = {{10, -10}, {10, -90}, {40, -90}}, color = {0, 0, 255}));
  connect(load_conductance[1], load1.G)
    annotation (Line(points = {{140, 60}, {80, 60}, {80, 96}, {62, 96}}, color = {0, 0, 127}));
  connect(load_conductance[2], load2.G)
    annotation (Line(points = {{140, 60}, {80, 60}, {80, 36}, {62, 36}}, color = {0, 0, 127}));
  connect(load_conductance[3], load3.G)
    annotation (Line(points = {{140, 60}, {80, 60}, {80, -24}, {62, -24}}, color = {0, 0, 127}));
  connect(load_conductance[4], load4.G)
    annotation (Line(points = {{140, 60}, {80, 60}, {80, -84}, {62, -84}}, color = {0, 0, 127}));
  connect(load_current[1], load1.I)
    annotation (Line(points = {{140, 0}, {90, 0}, {90, 90}, {62, 90}}, color = {0, 0, 127}));
  connect(load_current[2], load2.I)
    annotation (Line(points = {{140, 0}, {90, 0}, {90, 30}, {62, 30}}, color = {0, 0, 127}));
  connect(load_current[3], load3.I)
    annotation (Line(points = {{140, 0}, {90, 0}, {90, -30}, {62, -30}}, color = {0, 0, 127}));
  connect(load_current[4], load4.I)
    annotation (Line(points = {{140, 0}, {90, 0}, {90, -90}, {62, -90}}, color = {0, 0, 127}));
  connect(load_power[1], load1.P)
    annotation (Line(points = {{140, -60}, {100, -60}, {100, 84}, {62, 84}}, color = {0, 0, 127}));
  connect(load_power[2], load2.P)
    annotation (Line(points = {{140, -60}, {100, -60}, {100, 24}, {62, 24}}, color = {0, 0, 127}));
  connect(load_power[3], load3.P)
    annotation (Line(points = {{140, -60}, {100, -60}, {100, -36}, {62, -36}}, color = {0, 0, 127}));
  connect(load_power[4], load4.P)
    annotation (Line(points = {{140, -60}, {100, -60}, {100, -96}, {62, -96}}, color = {0, 0, 127}));
  annotation (
    Documentation(info = "<html>
<p>What the two examples share. Each adds a converter to every node, and says what I and V are.</p>
</html>"),
    Icon(graphics = {
      Ellipse(extent = {{-100, -100}, {100, 100}}, lineColor = {0, 128, 0}, fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),
      Polygon(points = {{-35, 55}, {60, 0}, {-35, -55}, {-35, 55}}, lineColor = {0, 128, 0}, fillColor = {0, 128, 0}, fillPattern = FillPattern.Solid)}),
    Diagram(coordinateSystem(extent = {{-140, -140}, {140, 120}})));
end PartialRing;
