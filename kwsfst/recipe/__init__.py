"""Replacements for Kaldi's keyword search programs, which take their places in a recipe's pipelines."""
