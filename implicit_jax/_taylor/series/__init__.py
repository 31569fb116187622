"""Series arithmetic: from the derivatives of operands to those of results."""
