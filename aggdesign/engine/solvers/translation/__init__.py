"""A schedule to rows of the event table: its doses, steady states, samples and collections."""
