"""Policy classes, learned policies and the policy file."""
