"""How slowly may a design be sampled, and what does a delay of one period cost?"""

import kpcosim

for delay in (0, 1):
    margin = kpcosim.margin("buck", {"sampling.delay_periods": delay})
    print(f"Delay of {delay} periods: unstable from {margin.first_unstable_period * 1e3:.3f} ms on")

# The margin is local. A run at half of it shows what a real load step does there.
period = margin.first_unstable_period / 2
slow = {"sampling.period": period, "sampling.delay_periods": 1, "simulation.stop_time": 1.5}
print(kpcosim.run("buck", slow, runs="sampled", out="results/slow"))
