"""The decorator: arguments, the derivative rules, and the failure policy."""
