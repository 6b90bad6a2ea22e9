package Truck "A 24 V bus in three parts, as three teams would deliver them"
  model Battery "A source behind a resistance and one RC element"
    parameter Real E(unit = "V") = 52 "Open-circuit voltage";
    parameter Real R0(unit = "Ohm") = 0.03, R1(unit = "Ohm") = 0.02;
    parameter Real tau(unit = "s") = 5e-3;
    input Real i(unit = "A") "Discharge current";
    output Real v(unit = "V");
    Real v1(unit = "V");
  initial equation
    der(v1) = 0;
  equation
    tau*der(v1) = R1*i - v1;
    v = E - R0*i - v1;
  end Battery;

  model Converter "An averaged buck converter, whose inner loop sets the switch node to u"
    parameter Real L(unit = "H") = 47e-6, C(unit = "F") = 1e-3;
    input Real u(unit = "V", start = 24), v_in(unit = "V", start = 52), i_out(unit = "A");
    output Real i(unit = "A", start = 10, fixed = true), v(unit = "V", start = 24, fixed = true);
    output Real i_in(unit = "A");
  protected
    Real duty = min(max(u/v_in, 0), 1);
  equation
    L*der(i) = duty*v_in - v;
    C*der(v) = i - i_out;
    i_in = duty*i;
  end Converter;

  model Drive "A constant power. Its maker counts in mA"
    input Real v(unit = "V", start = 24), power(unit = "W", start = 240);
    output Real i(unit = "mA");
  equation
    i = 1000*power/v;
  end Drive;
end Truck;
