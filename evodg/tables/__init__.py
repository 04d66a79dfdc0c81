"""Text, workbooks and input decks to named columns of numbers. Nothing here knows a kernel."""
