"""The calibrator for transcripts, whose recogniser gives little or nothing but its best words."""
