"""Other tools' models, to and from a study. Each tool has a folder."""
