within Microgrid.SI;
type Voltage = Real(final quantity = "ElectricPotential", final unit = "V")
  "Voltage or potential in volts";
