"""Hydra's composition and the schema. Turns overrides into typed run specs, once."""
