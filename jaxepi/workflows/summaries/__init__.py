"""What each command reports, as typed records. Their fields are the keys of its JSON."""
