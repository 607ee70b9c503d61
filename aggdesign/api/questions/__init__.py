"""The functions behind the further questions about a design. An argument overrides its key in [questions]."""
