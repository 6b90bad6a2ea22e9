"""`kpcosim tune`: gains that meet the requirements."""
