"""Tables, figures and the HTML page. Reads the store, and never imports JAX."""
