from support.known_line import known_line  # noqa: F401
