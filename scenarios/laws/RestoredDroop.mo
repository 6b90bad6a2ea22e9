model RestoredDroop "A virtual resistor damps each buck converter, and an integrator restores the mean voltage"
  parameter Integer n = 4 "Number of converters";
  parameter Real resistance(unit = "Ohm") = 1 "Virtual resistance";
  parameter Real ki(unit = "1/s") = 2 "Gain of the integrator";
  parameter Real filter[n](each unit = "Ohm") = {0.2, 0.3, 0.5, 0.1} "Resistance of each coil";
  input Real v[n](each unit = "V") "Node voltages";
  input Real i[n](each unit = "A") "Coil currents";
  input Real vRef[n](each unit = "V") "Voltage references";
  output Real vCommand[n](each unit = "V") "Voltages before the coils";
  Real x[n](each unit = "V") "What the integrator adds";
initial equation
  for k in 1:n loop
    x[k] = (resistance + filter[k])*i[k] "Starts at rest";
  end for;
equation
  for k in 1:n loop
    der(x[k]) = ki*sum(vRef - v)/n;
    vCommand[k] = vRef[k] - resistance*i[k] + x[k];
  end for;
end RestoredDroop;
