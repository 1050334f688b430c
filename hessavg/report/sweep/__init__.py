"""The table and the plot of any runs, such as those of a sweep."""
