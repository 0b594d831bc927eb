"""Questions about a threshold: what moves it, and which values meet it."""
