"""Every config key, with its default. docs/config.md is generated from the descriptions here."""
