"""One module per file or wire format."""
