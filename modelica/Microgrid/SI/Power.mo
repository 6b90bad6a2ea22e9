within Microgrid.SI;
type Power = Real(final quantity = "Power", final unit = "W")
  "Power in watts";
