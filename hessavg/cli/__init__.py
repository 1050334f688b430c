"""The commands and the config schema. Only this package knows Hydra."""
