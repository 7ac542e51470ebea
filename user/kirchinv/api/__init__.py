"""The methods, each declared once as a function of the library and as a program."""
