"""The front end: from Modelica source to a flat model, by the Modelica specification 3.6.

Every construct is either worked out here or refused with its place. Nothing is passed over but
annotations and comments. The flat model is that of `embedded/syntax.py`, which has no classes,
records or connects. `flattening` takes these steps in order:

1. Text becomes classes, each file when it is first needed: `tokens`, `expression_parser`, `parser`,
   `tree`, `files`.
2. Inheritance, redeclaration and look-up, with no evaluation: `modifiers`, `instances`.
3. Sizes, conditions and values before the run, by the back end's evaluator: `components`.
4. Names and types in expressions: `references`, `expressions`, `calls`, `functions`,
   `builtin_functions`.
5. Equations, algorithms and connects: `equations`, `statements`, `connections`, `buses`,
   `connection_graph`.
"""
