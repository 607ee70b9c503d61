"""A study's times as a clinic knows them: visits, days, the clock and the time since a dose."""
