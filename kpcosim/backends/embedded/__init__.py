"""The embedded back end: the front end flattens, CasADi sorts, and a C runtime makes the FMU.

The steps after `frontend`, and their modules:

1. Expressions, statements and tables become CasADi scalars: `evaluator`, `algorithms`, `scalars`,
   `arrays`, `tables`, `lookup`.
2. Variables, and scalar equations with `when`, `pre` and `delay`: `variables`, `equations`.
3. Discrete variables, states, the order of the equations, and the start: `discrete`, `zeros`,
   `index`, `sorting`, `aliases`, `initialization`, `system`.
4. What to watch and to schedule, and where each value lies: `switches`, `layout`.
5. The C that `runtime/plant/model.h` asks for: `functions`, `model_sources`.
"""
