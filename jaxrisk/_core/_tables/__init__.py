"""Tables in and out: the one reader, labels, and results as text, HTML and data frames."""
