"""The demonstration study, and simulators that know their own truth."""
