"""Every method's parameters, each declared once."""
