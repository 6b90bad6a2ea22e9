within Microgrid.SI;
type Current = Real(final quantity = "ElectricCurrent", final unit = "A")
  "Current in amperes";
