"""The accuracy study: random problems, their references, and the verdict on pdle's answers."""
