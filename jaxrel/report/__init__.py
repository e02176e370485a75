"""Draw results and put them into words: plots, the HTML reports, and the sentences of a summary."""
