"""The runs that test the paper's theorems. They take FAN's steps with a made-up gradient error."""
