"""How often stated errors cover answers that are known."""
