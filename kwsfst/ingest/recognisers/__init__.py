"""The recognisers that kwsfst can run itself, one module each."""
