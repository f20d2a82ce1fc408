"""The words of every finding, warning and assumption. Statistics give a code and figures to ``say``."""
