"""Warnings about a design: where its samples lie, its units, and the bias of linearising."""
