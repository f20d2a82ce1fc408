"""The ways of keeping a limit on new people, one to a file. Each is a pure function of arrays."""
