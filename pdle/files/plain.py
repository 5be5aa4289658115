"""Names from a user's files, made safe to print."""


def plain(words: object) -> str:
    """Return `words` with the characters escaped that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(words))
