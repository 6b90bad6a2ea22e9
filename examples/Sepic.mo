model Sepic "An averaged SEPIC, from 12 V to about 18 V"
  parameter Real L1(unit = "H") = 100e-6, L2(unit = "H") = 150e-6;
  parameter Real C1(unit = "F") = 47e-6, C2(unit = "F") = 220e-6;
  parameter Real R(unit = "Ohm") = 0.02 "Of each coil";
  parameter Real Vs(unit = "V") = 12;
  input Real duty(start = 0.6, min = 0, max = 1);
  input Real G(unit = "S", start = 0.05) "The load";
  output Real i1(unit = "A", start = 1.3456, fixed = true);
  output Real i2(unit = "A", start = 0.8971, fixed = true);
  output Real v1(unit = "V", start = 11.991, fixed = true) "At the coupling capacitor";
  output Real v2(unit = "V", start = 17.942, fixed = true) "At the load";
equation
  L1*der(i1) = Vs - R*i1 - (1 - duty)*(v1 + v2);
  L2*der(i2) = duty*v1 - R*i2 - (1 - duty)*v2;
  C1*der(v1) = (1 - duty)*i1 - duty*i2;
  C2*der(v2) = (1 - duty)*(i1 + i2) - G*v2;
end Sepic;
