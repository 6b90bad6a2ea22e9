package Bits "Small parts whose joint response is known in closed form"
  model Lag
    parameter Real T = 0.1;
    input Real u;
    output Real y(start = 0, fixed = true);
  equation
    T*der(y) = u - y;
  end Lag;

  model Resting "A lag that starts at rest under its input"
    input Real u;
    output Real y;
  initial equation
    der(y) = 0;
  equation
    0.1*der(y) = u - y;
  end Resting;

  model Map
    parameter Real gain = 1, square = 0, bias = 0;
    input Real a, b;
    output Real y;
  equation
    y = gain*a + square*a^2 + b + bias;
  end Map;

  model Relay
    input Real x;
    output Boolean on(start = true, fixed = true);
  equation
    on = x < 0.25 or (pre(on) and x < 0.5);
  end Relay;

  model Tank "It fills while it is on, and else drains"
    input Boolean on(start = true);
    input Real u;
    output Real level(unit = "m", start = 0, fixed = true);
    output Real pair[2];
  equation
    der(level) = if on then u else -u;
    pair = {level, u};
  end Tank;

  model Counter "At each tick it puts out its input plus 1"
    input Integer n;
    output Integer next(start = 0, fixed = true);
    output Integer ticks(start = 0, fixed = true);
  equation
    when sample(0.095, 0.1) then
      next = n + 1;
      ticks = pre(ticks) + 1;
    end when;
  end Counter;
end Bits;
