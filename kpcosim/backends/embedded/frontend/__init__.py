"""The front end: from Modelica source to a flat model, by the Modelica specification 3.6.

Every construct is either worked out here or refused with its place. Nothing is passed over but
annotations and comments.
"""
