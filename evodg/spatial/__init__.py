"""The user's statement as matrices and vectors."""
