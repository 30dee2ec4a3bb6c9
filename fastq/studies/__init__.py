"""Studies: a TOML file in; a store, tables and a report out. Nothing here knows any one family of models."""
