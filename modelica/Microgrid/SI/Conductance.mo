within Microgrid.SI;
type Conductance = Real(final quantity = "Conductance", final unit = "S")
  "Conductance in siemens";
