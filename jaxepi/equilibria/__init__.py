"""The equilibria of any model, and the noise and delays that are fitted to them."""
