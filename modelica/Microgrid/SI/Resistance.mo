within Microgrid.SI;
type Resistance = Real(final quantity = "Resistance", final unit = "Ohm", min = 0)
  "Resistance in ohms";
