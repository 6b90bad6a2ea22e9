"""How far a key can go before the design fails.

`span` reads the key and its range, `search` chooses the values, and `trials` runs each.
"""
