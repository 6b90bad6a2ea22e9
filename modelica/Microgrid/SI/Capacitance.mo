within Microgrid.SI;
type Capacitance = Real(final quantity = "Capacitance", final unit = "F", min = 0)
  "Capacitance in farads";
