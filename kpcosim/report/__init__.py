"""What all results share: the summary, tables, charts, the page, and the files."""
