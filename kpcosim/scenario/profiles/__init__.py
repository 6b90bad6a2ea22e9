"""Signals that follow a file or a table.

`formats` makes lines of text of any kind of file, with `workbooks` and `instruments`. `locating`
finds the header and the rows in them, and `sheet` cuts those into cells. `columns` says which
column is what. `headers`, `numbers` and `times` read them, the last with `stamps`, `dates` and
`zones`. `tracks` joins it all to the signals of `table`.
"""
