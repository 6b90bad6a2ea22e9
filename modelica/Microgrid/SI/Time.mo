within Microgrid.SI;
type Time = Real(final quantity = "Time", final unit = "s")
  "Time in seconds";
