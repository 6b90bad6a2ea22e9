"""`kpcosim compare`: several scenarios or saved runs, in one table and one report."""
