"""The paper's tables, figures and claims, from the experiment files and the records."""
