"""The JSON of speech services and toolkits, one module each."""
