"""Forecast hubs: the rules in their `tasks.json`, and whether a submission meets them."""
