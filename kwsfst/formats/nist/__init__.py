"""The files of NIST's keyword search evaluations."""
