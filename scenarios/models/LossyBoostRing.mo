model LossyBoostRing "Four boost stages with conduction losses, on a ring of cables"
  import Microgrid.SI;

  model Stage "Synchronous boost stage with its local load, averaged over a switching period"
    parameter SI.Voltage vIn = 280 "Battery voltage";
    parameter SI.Inductance L = 1.12e-3 "Inductance of the coil";
    parameter SI.Capacitance C = 6.8e-3 "Bus capacitance";
    parameter SI.Resistance rCoil "Winding resistance";
    parameter SI.Resistance rLow "On-resistance of the low-side switch";
    parameter SI.Resistance rHigh "On-resistance of the high-side switch";
    parameter SI.Resistance rLoad "Resistive part of the load";
    input Real d "Share of the period in which the low-side switch is on";
    input SI.Current iSink "Constant-current part of the load";
    Microgrid.Interfaces.Pin bus;
    SI.Current i "Coil current";
    SI.Voltage v "Bus voltage";
    SI.Voltage vSwitch "Mean voltage of the switching node";
  initial equation
    der(i) = 0;
    der(v) = 0;
  equation
    vSwitch = d*rLow*i + (1 - d)*(v + rHigh*i);
    L*der(i) = vIn - rCoil*i - vSwitch;
    C*der(v) = (1 - d)*i - v/rLoad - iSink + bus.i;
    bus.v = v;
  end Stage;

  model Cable "A line that starts at rest"
    parameter SI.Resistance R "Resistance, out and back";
    parameter SI.Inductance L "Inductance, out and back";
    Microgrid.Interfaces.Pin a;
    Microgrid.Interfaces.Pin b;
    SI.Current i "Current from a to b";
  initial equation
    der(i) = 0;
  equation
    a.v - b.v = R*i + L*der(i);
    a.i = i;
    a.i + b.i = 0;
  end Cable;

  parameter SI.Resistance rCoil = 0.020 "Winding resistance of each coil";
  parameter SI.Resistance rLow = 0.012 "On-resistance of each low-side switch";
  parameter SI.Resistance rHigh = 0.008 "On-resistance of each high-side switch";
  parameter SI.Resistance rLoad[4] = {12.5, 25, 50, 12.5} "Resistive loads";

  input Real duty[4](each unit = "1", each min = 0, each max = 1, each start = 1 - 280/380) "Duty ratios";
  input SI.Current iLoad[4](start = {12.5, 7.5, 5, 15}) "Constant-current loads";
  output SI.Current iCoil[4] "Coil currents";
  output SI.Voltage vBus[4] "Bus voltages";
  output SI.Current iCable[4] "Cable currents";

  Stage stage[4](each rCoil = rCoil, each rLow = rLow, each rHigh = rHigh, rLoad = rLoad, d = duty, iSink = iLoad);
  Cable cable12(R = 0.07, L = 2.1e-6);
  Cable cable23(R = 0.05, L = 2.3e-6);
  Cable cable34(R = 0.08, L = 2.0e-6);
  Cable cable14(R = 0.06, L = 1.8e-6);
equation
  connect(stage[1].bus, cable12.a);
  connect(cable12.b, stage[2].bus);
  connect(stage[2].bus, cable23.a);
  connect(cable23.b, stage[3].bus);
  connect(stage[3].bus, cable34.a);
  connect(cable34.b, stage[4].bus);
  connect(stage[1].bus, cable14.a);
  connect(cable14.b, stage[4].bus);

  for k in 1:4 loop
    iCoil[k] = stage[k].i;
    vBus[k] = stage[k].v;
  end for;
  iCable = {cable12.i, cable23.i, cable34.i, cable14.i};
end LossyBoostRing;
