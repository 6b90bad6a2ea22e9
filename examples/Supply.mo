package Supply "A 24 V supply with an output filter, and its controller"
  model Circuit "An averaged buck converter feeds a constant-power load through a cable"
    input Real command(unit = "V", start = 24) "Voltage before the coil";
    input Real power(unit = "W", start = 100) "Of the load";
    output Real current(unit = "A") "In the coil";
    output Real voltage(unit = "V") "At the converter";
    Microgrid.Components.BuckConverter converter(
      L = 330e-6, C = 1e-3, R = 0.02, I_start = 4.2, V_start = 23.9);
    Microgrid.Components.RLLine cable(R = 0.05, L = 5e-6, I_start = 4.2);
    Microgrid.Components.Bus bus(C = 470e-6, V_start = 23.7);
    Microgrid.Components.ZIPLoad load(G = 0, I = 0, P = power);
  equation
    converter.u = command;
    current = converter.I;
    voltage = converter.V;
    connect(converter.p, cable.p);
    connect(cable.n, bus.p);
    connect(bus.p, load.p);
  end Circuit;

  model PI "A PI law for the voltage, with a virtual resistor for damping"
    parameter Real kp = 0.3;
    parameter Real ki(unit = "1/s") = 200;
    parameter Real resistance(unit = "Ohm") = 0.5;
    input Real reference(unit = "V"), voltage(unit = "V"), current(unit = "A");
    output Real command(unit = "V");
    Real x(unit = "V") "The integrator";
  initial equation
    command = voltage;
  equation
    der(x) = ki*(reference - voltage);
    command = kp*(reference - voltage) + x - resistance*current;
  end PI;
end Supply;
