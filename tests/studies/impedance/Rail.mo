model Rail "A current-controlled stage that feeds a 12 V rail, whose capacitor has a resistance"
  parameter Real C = 220e-6;
  parameter Real esr = 0.002;
  parameter Real lag = 5e-6;
  input Real command(start = 5);
  input Real drawn(start = 5);
  input Real conductance(start = 0);
  output Real rail;
  Real fed(start = 5, fixed = true);
  Real stored(start = 12, fixed = true);
equation
  lag*der(fed) = command - fed;
  C*der(stored) = fed - drawn - conductance*rail;
  rail = (stored + esr*(fed - drawn))/(1 + esr*conductance);
end Rail;
