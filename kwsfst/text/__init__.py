"""The one normalisation of written words, for terms and transcripts alike."""
