"""Signals that follow a file or a table.

`formats` makes lines of text of any kind of file, `sheet` finds the header and the cells in them,
`headers`, `numbers` and `times` read those, and `tracks` joins them to the signals of `table`.
"""
