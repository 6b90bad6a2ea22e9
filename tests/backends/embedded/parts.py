"""Circuit parts as a user would write them, for the end of a test's file."""

PARTS = """
connector Pin Real v; flow Real i; end Pin;
connector In = input Real;
connector Out = output Real;
partial model TwoPin Pin p, n; Real v, i;
equation v = p.v - n.v; 0 = p.i + n.i; i = p.i; end TwoPin;
model Resistor extends TwoPin; parameter Real R = 1; equation v = R*i; end Resistor;
model Capacitor extends TwoPin; parameter Real C = 1; equation C*der(v) = i; end Capacitor;
model Inductor extends TwoPin; parameter Real L = 1; equation L*der(i) = v; end Inductor;
model Source extends TwoPin; parameter Real V = 1; equation v = V; end Source;
model Ground Pin p; equation p.v = 0; end Ground;
model Feed Pin p; parameter Real V = 1; equation p.v = V; end Feed;
model Load Pin p; parameter Real R = 1; equation p.v = R*p.i; end Load;
model Node Pin p; parameter Real v0 = 0; Real v(start = v0, fixed = true);
equation v = p.v; der(v) = p.i; end Node;
block Gain parameter Real k = 1; In u; Out y; equation y = k*u; end Gain;
"""
SWITCHES = """
model Wave extends TwoPin; equation v = sin(15*time); end Wave;
model Switch extends TwoPin; Boolean on; equation 0 = if on then v else i; end Switch;
model Diode extends TwoPin; Real s; Boolean off(start = true);
equation off = s < 0; v = if off then s else 0; i = if off then 0 else s; end Diode;
"""
