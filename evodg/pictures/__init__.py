"""Pictures and animations of fields."""
