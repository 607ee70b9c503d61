"""What is refused or warned of across a study's tables."""
