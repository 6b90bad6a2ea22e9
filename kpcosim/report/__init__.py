"""Tables, figures, the HTML page and the result files, all made from `Findings` alone."""
