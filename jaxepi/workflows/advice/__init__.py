"""A status in words that fit the model at hand.

Each adviser checks the facts that its advice rests on. Where it finds none, it returns `None`, and
the status's own message stands.
"""
