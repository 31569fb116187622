"""The answer to "can I trust this gradient?"."""
