"""Reading price files, and the formats that we store."""
