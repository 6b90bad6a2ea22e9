within Microgrid.SI;
type Inductance = Real(final quantity = "Inductance", final unit = "H", min = 0)
  "Inductance in henries";
