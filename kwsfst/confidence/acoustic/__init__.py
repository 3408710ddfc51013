"""Evidence from the audio of each hit."""
