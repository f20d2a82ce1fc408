"""The one model of responsiveness, efficacy and gain, for learning, the audit and sweeps."""
