"""The keys of the tables that set a command's options."""
