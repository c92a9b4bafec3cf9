"""The named methods, each a small recipe of the lower layers' parts."""
