"""The sample-and-hold loop. It knows plants and controllers by their protocols alone."""
