package Converters "Averaged converters that the stabilizing law knows nothing of"
  model Sepic "With resistances in its coils and its switch. It starts from zero"
    parameter Real L1 = 22e-6, L2 = 33e-6, C1 = 10e-6, C2 = 220e-6, R = 0.02, Ron = 0.01;
    input Real duty(start = 0.3, min = 0, max = 1);
    input Real supply(start = 12);
    input Real G(unit = "S", start = 0.5);
    output Real iIn(start = 0, fixed = true), iOut(start = 0, fixed = true);
    output Real vLink(start = 0, fixed = true), vOut(start = 0, fixed = true);
  equation
    L1*der(iIn) = supply - R*iIn - duty*Ron*(iIn + iOut) - (1 - duty)*(vLink + vOut);
    L2*der(iOut) = duty*(vLink - Ron*(iIn + iOut)) - R*iOut - (1 - duty)*vOut;
    C1*der(vLink) = (1 - duty)*iIn - duty*iOut;
    C2*der(vOut) = (1 - duty)*(iIn + iOut) - G*vOut;
  end Sepic;

  model Filtered "A buck-boost converter of 800 V behind an LC filter, with a power load and a meter"
    parameter Real Lf = 5e-3, Cf = 2e-3, L = 20e-3, C = 8e-3, Rf = 0, Vs = 800, G = 0.1;
    input Real u(start = 0.5, min = 0, max = 1);
    input Real P(unit = "W", start = 1e4);
    output Real iF(start = 92.5, fixed = true), vF(start = 800, fixed = true);
    output Real i(start = 185, fixed = true), v(start = 800, fixed = true);
    output Real energy(start = 0, fixed = true), power;
  equation
    Lf*der(iF) = Vs - Rf*iF - vF;
    Cf*der(vF) = iF - u*i;
    L*der(i) = u*vF - (1 - u)*v;
    C*der(v) = (1 - u)*i - G*v - P/v;
    power = u*i*vF;
    der(energy) = power;
  end Filtered;

  model Cuk "Its coils share a core, and its states are their fluxes. Its output is negative"
    parameter Real L1 = 300e-6, L2 = 200e-6, M = 150e-6, C1 = 47e-6, C2 = 100e-6, Vs = 48;
    input Real u(start = 0.5, min = 0, max = 1);
    input Real G(unit = "S", start = 0.125);
    Real flux1(start = 6*(L1 + M), fixed = true), flux2(start = 6*(L2 + M), fixed = true);
    output Real i1, i2, v1(start = 96, fixed = true), v2(start = -48, fixed = true);
  equation
    flux1 = L1*i1 + M*i2;
    flux2 = M*i1 + L2*i2;
    der(flux1) = Vs - (1 - u)*v1;
    der(flux2) = u*v1 + v2;
    C1*der(v1) = (1 - u)*i1 - u*i2;
    C2*der(v2) = -i2 - G*v2;
  end Cuk;

  model TwoStage "A boost converter of microhenries feeds a bank of farads, and a buck converter"
    parameter Real L1 = 2e-6, C1 = 10, L2 = 5e-6, C2 = 100e-6, Vs = 2.5, leak = 0;
    input Real u1(start = 0.5, min = 0, max = 1), u2(start = 0.4, min = 0, max = 1);
    input Real G(unit = "S", start = 2), P(unit = "W", start = 0);
    output Real i1(start = 3.2, fixed = true), v1(start = 5, fixed = true);
    output Real i2(start = 4, fixed = true), v2(start = 2, fixed = true);
  equation
    L1*der(i1) = Vs - (1 - u1)*v1;
    C1*der(v1) = (1 - u1)*i1 - u2*i2 - leak*v1 - P/v1;
    L2*der(i2) = u2*v1 - v2;
    C2*der(v2) = i2 - G*v2;
  end TwoStage;

  model Buck "Its supply multiplies u"
    input Real u(start = 0.5, min = 0, max = 1), supply(start = 24);
    output Real i(start = 6, fixed = true), v(start = 12, fixed = true);
  equation
    1e-4*der(i) = u*supply - v;
    1e-4*der(v) = i - v/2;
  end Buck;

  model Timed "A boost converter that limits its own u, and steps its own load"
    parameter Real P = 0;
    input Real u(start = 0.5);
    output Real i(start = 4.8, fixed = true), v(start = 24, fixed = true);
    Real duty = min(max(u, 0), 0.95);
  equation
    1e-3*der(i) = 12 - (1 - duty)*v;
    1e-3*der(v) = (1 - duty)*i - (if time < 0.005 then v/10 else v/5 + P/v);
  end Timed;

  model Unfit "A boost converter whose coil may saturate, or whose switch may lose more with u"
    parameter Real saturation = 0, loss = 0;
    input Real u(start = 0.5, min = 0, max = 1);
    output Real i(start = 4.8, fixed = true), v(start = 24, fixed = true);
  equation
    1e-3/(1 + saturation*i^2)*der(i) = 12 - (1 - u)*v - loss*u^2*i;
    1e-3*der(v) = (1 - u)*i - v/10;
  end Unfit;
end Converters;
