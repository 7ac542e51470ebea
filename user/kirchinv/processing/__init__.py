"""What is done to traces before imaging."""
