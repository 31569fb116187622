"""The one derivative rule, and the checked solve that it uses."""
